#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <string_view>
#include <utility>

#include "core/operations/channels.h"
#include "core/operations/durability.h"
#include "core/operations/storing.h"
#include "link/link.h"

namespace headrace {

// Answers an op without messages: at once, or after the commit of the changes that it has made.
class Answer {
 public:
  Answer(Core& core, Link& link, Ticket ticket) : core_(core), link_(link), ticket_(ticket) {}

  // Runs a part of the op, and notes whether that changed anything durable.
  template <typename Work>
  void watch(Work work) {
    const std::uint64_t before = core_.transactions.changes;
    const std::uint64_t copies_before = core_.transactions.copies;
    work();
    has_copied_ = has_copied_ || core_.transactions.copies != copies_before;
    needs_commit_ = needs_commit_ || core_.transactions.changes != before;
  }

  // A removal that finds nothing may rest on an earlier one that is not stored yet.
  void awaitEarlierChanges() { needs_commit_ = true; }
  void awaitEarlierChangesTo(std::string_view channel) {
    if (core_.transactions.journal && ruleFor(core_.config, channel, ChannelKind::Queue).is_durable)
      awaitEarlierChanges();
  }

  bool needsCommit() const { return needs_commit_; }

  void give(std::string report) {
    if (!needs_commit_) return link_.result(ticket_, report);
    afterCommit([&core = core_, ticket = ticket_, has_copied = has_copied_,
                 report = std::move(report)](Link& link) {
      if (has_copied && hasPostponedMessages(core))
        return link.refused(ticket, 0, 0, whyPostponed(core));
      link.result(ticket, report);
    });
  }

  void refuse(const Refusal& refusal) { link_.refused(ticket_, 0, 0, refusal); }

  // Defers the op, and calls `succeed` to answer it unless the commit fails.
  void afterCommit(std::function<void(Link&)> succeed) {
    link_.storing(ticket_, 0, false);
    auto tell = [ticket = ticket_, succeed = std::move(succeed)](ClientSink& sink,
                                                                 const Refusal* failure) {
      if (failure) return sink.refused(ticket, 0, 0, *failure);
      succeed(static_cast<Link&>(sink));
    };
    answerOnceStored(core_, {.client = link_.client().serial, .tell = std::move(tell)});
  }

 private:
  Core& core_;
  Link& link_;
  const Ticket ticket_;
  bool needs_commit_ = false;
  // It has moved messages from memory, and a commit may leave those out.
  bool has_copied_ = false;
};

// For an op whose pattern may cover no durable channel, and which must then outlast the disk.
inline Answer answerAfterEarlierChanges(Core& core, Link& link, Ticket ticket) {
  Answer answer(core, link, ticket);
  if (core.transactions.journal && core.transactions.result.state != DiskState::Failed)
    answer.awaitEarlierChanges();
  return answer;
}

}  // namespace headrace
