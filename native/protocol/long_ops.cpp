#include "protocol/long_ops.h"

#include <string>
#include <utility>
#include <vector>

#include "cluster/bridge_ops.h"
#include "core/operations/purge.h"
#include "protocol/answers.h"
#include "protocol/reports.h"

namespace headrace {
namespace {

// A PurgeAll, a Redrive or a Removal, which answers with its count of messages.
template <typename Work>
class CountingOp final : public LongOp {
 public:
  CountingOp(Core& core, const Answer& answer, Work work)
      : core_(core), answer_(answer), work_(std::move(work)) {}

  bool step() override {
    bool is_done = false;
    try {
      answer_.watch([&] { is_done = work_.step(core_); });
    } catch (const Refusal& refusal) {
      answer_.refuse(
          {refusal.code(),
           refusal.what() + (" It stopped after " + std::to_string(work_.count())) + " messages."});
      return true;
    }
    if (is_done) answer_.give(numberReport(work_.count()));
    return is_done;
  }

  Millis nextStep() const override { return work_.isWaiting() ? kNever : 0; }

 private:
  Core& core_;
  Answer answer_;
  Work work_;
};

// The client's later ops wait for this, so they follow the purge both here and at the bridge.
class ClusterPurgeAllOp final : public LongOp {
 public:
  ClusterPurgeAllOp(Core& core, Bridge& bridge, Link& link, Ticket ticket, std::string_view pattern)
      : core_(core),
        bridge_(bridge),
        link_(link),
        ticket_(ticket),
        pattern_(pattern),
        work_(pattern) {}

  bool step() override {
    if (!work_.step(core_)) return false;
    try {
      bridge_.forwardToCluster(link_, ticket_, bridge_ops::purgedHere(pattern_, work_.count()), {});
    } catch (const Refusal& refusal) {
      link_.refused(ticket_, 0, 0, refusal);
    }
    return true;
  }

 private:
  Core& core_;
  Bridge& bridge_;
  Link& link_;
  const Ticket ticket_;
  const std::string pattern_;
  PurgeAll work_;
};

// Lists those who were members at its start, less any who leave before it reaches them.
class GroupMembersOp final : public LongOp {
 public:
  GroupMembersOp(Core& core, Link& link, Ticket ticket, const Group* group)
      : core_(core),
        link_(link),
        ticket_(ticket),
        last_serial_(core.last_membership_serial),
        next_(group ? group->members.front() : nullptr) {
    core_.member_cursors.push_back(&next_);
  }
  GroupMembersOp(const GroupMembersOp&) = delete;
  GroupMembersOp& operator=(const GroupMembersOp&) = delete;
  ~GroupMembersOp() override { std::erase(core_.member_cursors, &next_); }

  bool step() override {
    for (int listed = 0; next_ && next_->serial <= last_serial_; ++listed) {
      if (listed == kMembersPerStep) return false;
      report_.add(next_->channel.name);
      next_ = next_->group.members.next(*next_);
    }
    link_.result(ticket_, report_.finish());
    return true;
  }

 private:
  static constexpr int kMembersPerStep = 4096;

  Core& core_;
  Link& link_;
  const Ticket ticket_;
  const std::uint64_t last_serial_;
  const Membership* next_;
  NamesReport report_;
};

}  // namespace

std::unique_ptr<LongOp> startPurgeAll(Core& core, Link& link, Ticket ticket,
                                      std::string_view pattern) {
  return std::make_unique<CountingOp<PurgeAll>>(core, answerAfterEarlierChanges(core, link, ticket),
                                                PurgeAll(pattern));
}

std::unique_ptr<LongOp> startClusterPurgeAll(Core& core, Bridge& bridge, Link& link, Ticket ticket,
                                             std::string_view pattern) {
  return std::make_unique<ClusterPurgeAllOp>(core, bridge, link, ticket, pattern);
}

std::unique_ptr<LongOp> startRedrive(Core& core, Link& link, Ticket ticket, Redrive redrive) {
  return std::make_unique<CountingOp<Redrive>>(core, Answer(core, link, ticket),
                                               std::move(redrive));
}

std::unique_ptr<LongOp> startRemoval(Core& core, Link& link, Ticket ticket,
                                     std::string_view channel, Removal removal) {
  Answer answer(core, link, ticket);
  answer.awaitEarlierChangesTo(channel);
  return std::make_unique<CountingOp<Removal>>(core, answer, std::move(removal));
}

std::unique_ptr<LongOp> startGroupMembers(Core& core, Link& link, Ticket ticket,
                                          std::string_view group) {
  return std::make_unique<GroupMembersOp>(core, link, ticket, core.groups.find(group));
}

}  // namespace headrace
