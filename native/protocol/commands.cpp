#include "protocol/commands.h"

#include <algorithm>
#include <memory>
#include <utility>

#include "cluster/bridge_ops.h"
#include "core/operations/calls.h"
#include "core/operations/channels.h"
#include "core/operations/dispatch.h"
#include "core/operations/ended_attempts.h"
#include "core/operations/gates.h"
#include "core/operations/group_sending.h"
#include "core/operations/groups.h"
#include "core/operations/identities.h"
#include "core/operations/purge.h"
#include "core/operations/sending.h"
#include "core/operations/storing.h"
#include "core/operations/subscriptions.h"
#include "protocol/answers.h"
#include "protocol/checks.h"
#include "protocol/copied_sends.h"
#include "protocol/long_ops.h"
#include "protocol/peeking.h"
#include "protocol/reports.h"
#include "wire/ops.h"

namespace headrace {
namespace {

using wire::OpKind;

Refusal notInCluster(std::string_view channel) {
  return {
      Code::InvalidOption,
      "Channel " + inQuotes(channel) +
          " is a cluster channel, or belongs to a client of another broker. "
          "`delayMs`, `key`, `lane`, `priority`, `pause`, `resume`, `peek`, `get`, `remove` and "
          "`redrive` work only on this broker's own channels."};
}

class Executor {
 public:
  Executor(Core& core, Bridge& bridge, Link& link, const Command& command)
      : core_(core),
        bridge_(bridge),
        link_(link),
        client_(link.client()),
        command_(command),
        ticket_(link.takeTicket()) {}

  void run() {
    try {
      if (bridge_.isEnabled()) return runInCluster();
      checkCommand(core_.config, link_, command_);
      apply();
    } catch (const Refusal& refusal) {
      refuse(refusal);
    }
  }

 private:
  void runInCluster() {
    if (bridge_.handleControlOp(link_, command_)) return;
    if (isBridgeOp(bridge::BridgeOp::AwaitStored))
      return answerAfterEarlierChanges(core_, link_, ticket_).give({});
    if (isBridgeOp(bridge::BridgeOp::GroupCopies)) return applyGroupCopies(core_, link_, command_);
    failure_ = bridge_.takeFailure(link_);
    checkCommand(core_.config, link_, command_);
    switch (bridge_.route(link_, command_)) {
      case Routing::Local:
        return apply();
      case Routing::Forward:
        return bridge_.forwardToCluster(link_, ticket_, ops::copyOf(command_), command_.messages);
      case Routing::ForwardFollowUp:
        return bridge_.forwardFollowUp(link_, ticket_, command_);
      case Routing::LocalThenCopy:
        // Other brokers get all of its messages or none.
        if (!sendToGroup(command_.messages)) throw core_.outOfMemory();
        return bridge_.copyGroupSend(link_, ticket_, command_, is_deferred_);
      case Routing::LocalThenForward:
        return start(startClusterPurgeAll(core_, bridge_, link_, ticket_, command_.name));
      case Routing::LocalThenBarrier:
        apply();
        if (!is_deferred_) bridge_.barrier(link_, ticket_);
        return;
      case Routing::Refuse:
        throw notInCluster(command_.name);
    }
  }

  bool isBridgeOp(bridge::BridgeOp op) const {
    return bridge_.isOn(link_) && command_.kind() == bridge_ops::kindOf(op);
  }

  void refuse(const Refusal& refusal) {
    core_.counters.refused += command_.messages.count();
    if (refusal.code() == Code::Unauthorized) ++core_.counters.unauthorized;
    if (command_.kind() == OpKind::Request) {
      link_.callFailed(ops::callOf(command_), refusal);
    } else {
      link_.refused(ticket_, 0, command_.messages.count(), refusal);
    }
  }

  // Applies a checked op to this broker alone.
  void apply() {
    const Messages& messages = command_.messages;
    switch (command_.kind()) {
      case OpKind::Send:
      case OpKind::SendJob:
      case OpKind::SendInLane: {
        const ops::Send op{command_};
        return send(core_, client_, ticket_, op.channel(), messages,
                    {.ttl_ms = op.ttlMs(),
                     .wait = op.waits(),
                     .capacity = op.capacity(),
                     .delay_ms = op.delayMs(),
                     .keys = op.keys(),
                     .replacement = op.replacement(),
                     .repeat_ms = op.repeatMs(),
                     .failure = op.waits() ? nullptr : failure_.get(),
                     .lane = op.lane()});
      }
      case OpKind::GroupSend:
        if (!sendToGroup(messages)) sendToGroupSingly();
        return;
      case OpKind::CancelSend:
        return cancelSend(core_, client_, ops::CancelSend{command_}.ticket());
      case OpKind::Subscribe:
        return subscribeTo(ChannelKind::Queue);
      case OpKind::SubscribeGroup:
        return subscribeTo(ChannelKind::GroupQueue);
      case OpKind::Respond:
        return subscribeTo(ChannelKind::RequestQueue);
      case OpKind::Reclaim:
        return link_.result(ticket_,
                            rangesReport(reclaim(core_, client_, ops::Reclaim{command_}.claim())));
      case OpKind::Settle:
        if (!client_.identity.ended_attempts.empty()) {
          settleLate(core_, client_, ops::subscriptionOf(command_),
                     ops::Settle{command_}.settlement());
        }
        return applyToSubscription();
      case OpKind::Credit:
      case OpKind::Renew:
      case OpKind::Unsubscribe:
      case OpKind::Reply:
        return applyToSubscription();
      case OpKind::GroupAdd:
      case OpKind::GroupDiscard:
        return changeMembership();
      case OpKind::GroupRestore: {
        const ops::GroupChange op{command_};
        return groupRestore(core_, client_, op.group(), op.channel(), op.ttlMs(), op.capacity());
      }
      case OpKind::Noted:
        return forgetChanges(client_.identity, ops::Noted{command_}.lastSerial());
      case OpKind::Request: {
        const ops::Request op{command_};
        return request(core_, client_, ops::callOf(command_), op.name(), messages, op.ttlMs());
      }
      case OpKind::Pull:
        return pull(client_, ops::callOf(command_), ops::Pull{command_}.parts());
      case OpKind::CancelCall:
        return cancelCall(core_, client_, ops::callOf(command_));
      case OpKind::Stats:
        // The operations before it are to show, and channels are counted as they are dispatched.
        dispatch(core_);
        return link_.result(ticket_, statsReport(core_));
      case OpKind::ListChannels: {
        const ops::ListPage op{command_};
        dispatch(core_);
        return link_.result(ticket_, channelsReport(core_, link_.access(), op.pattern(),
                                                    op.cursor(), op.maxRows()));
      }
      case OpKind::ListGroups: {
        const ops::ListPage op{command_};
        return link_.result(
            ticket_, groupsReport(core_, link_.access(), op.pattern(), op.cursor(), op.maxRows()));
      }
      case OpKind::GroupMembers:
        return start(startGroupMembers(core_, link_, ticket_, command_.name));
      case OpKind::Peek:
        return peek(core_, link_, ticket_, ops::Peek{command_});
      case OpKind::Redrive:
        return redrive();
      case OpKind::Remove: {
        const ops::Choice choice{command_};
        return start(startRemoval(core_, link_, ticket_, command_.name,
                                  {command_.name, choice.key(), choice.id()}));
      }
      case OpKind::Purge: {
        Answer answer(core_, link_, ticket_);
        answer.awaitEarlierChangesTo(command_.name);
        std::uint64_t removed = 0;
        answer.watch([&] { removed = purge(core_, command_.name); });
        return answer.give(numberReport(removed));
      }
      case OpKind::Pause:
      case OpKind::Resume:
        return pauseOrResume();
      case OpKind::PurgeAll:
        return start(startPurgeAll(core_, link_, ticket_, command_.name));
      // These ask nothing of the core.
      case OpKind::Skip:
      case OpKind::Announce:
        return;
      // With no default, the compiler finds a kind that is forgotten.
      case OpKind::Close:
      case OpKind::Deliver:
      case OpKind::Waiting:
      case OpKind::Refused:
      case OpKind::Result:
      case OpKind::Purged:
      case OpKind::Lapsed:
      case OpKind::Joined:
      case OpKind::Left:
      case OpKind::CallFailed:
      case OpKind::Missed:
      case OpKind::Failure:
      case OpKind::Revoked:
      case OpKind::TooLate:
      case OpKind::Duplicates:
      case OpKind::Keys:
      case OpKind::Prefetch:
        break;
    }
    throw ops::unknownKind(command_);
  }

  void start(std::unique_ptr<LongOp> op) {
    if (!op->step()) link_.startLongOp(std::move(op));
  }

  bool sendToGroup(const Messages& messages) {
    const ops::GroupSend op{command_};
    const std::uint64_t missed_before = core_.counters.missed;
    const std::uint64_t changes_before = core_.transactions.changes;
    if (!groupSend(core_, op.group(), messages, op.ttlMs())) return false;
    if (core_.transactions.changes != changes_before) {
      is_deferred_ = true;
      link_.storing(ticket_, messages.count(), false);
      confirmOnceStored(core_, client_, ticket_, 0, messages.count());
    }
    const std::uint64_t missed = core_.counters.missed - missed_before;
    if (missed > 0 && op.reportsMisses()) link_.write(ops::missed(op.group(), missed));
    return true;
  }

  // A message that is too large for the memory that is left does not stop those behind it.
  void sendToGroupSingly() {
    Messages rest = command_.messages;
    std::uint32_t smallest_refused = UINT32_MAX;
    for (std::uint32_t index = 0; !rest.empty();) {
      const std::uint32_t first = index++;
      const Messages message = rest.take({1, rest.firstSize()});
      if (message.bytes() < smallest_refused && sendToGroup(message)) continue;
      smallest_refused = std::min(smallest_refused, message.bytes());
      for (; !rest.empty() && rest.firstSize() >= smallest_refused; ++index)
        rest.take({1, rest.firstSize()});
      core_.counters.refused += index - first;
      link_.refused(ticket_, first, index - first, core_.outOfMemory());
    }
  }

  void changeMembership() {
    const ops::GroupChange op{command_};
    Answer answer(core_, link_, ticket_);
    answer.watch([&] {
      if (command_.kind() == OpKind::GroupDiscard) {
        answer.awaitEarlierChangesTo(op.channel());
        groupDiscard(core_, op.group(), op.channel());
      } else {
        groupAdd(core_, op.group(), op.channel(), op.ttlMs(), op.capacity());
      }
    });
    is_deferred_ = answer.needsCommit();
    if (!is_deferred_) return;
    answer.afterCommit([&bridge = bridge_, ticket = ticket_](Link& link) {
      if (bridge.isOn(link) || !bridge.barrier(link, ticket)) link.result(ticket, {});
    });
  }

  void pauseOrResume() {
    Answer answer(core_, link_, ticket_);
    answer.awaitEarlierChangesTo(command_.name);
    answer.watch([&] {
      if (command_.kind() == OpKind::Pause) return pause(core_, command_.name);
      if (Channel* channel = core_.channels.find(command_.name)) resume(core_, *channel);
    });
    answer.give({});
  }

  void redrive() {
    const ops::Redrive op{command_};
    const auto check = [&core = core_, &bridge = bridge_, &link = link_](std::string_view target) {
      checkSendTo(link, target);
      if (bridge.isElsewhere(target)) throw notInCluster(target);
      if (!canStore(core) && ruleFor(core.config, target, ChannelKind::Queue).is_durable)
        throw cannotStore(core);
    };
    const ops::Choice choice{command_};
    start(startRedrive(core_, link_, ticket_,
                       {core_,
                        op.source(),
                        op.target(),
                        op.limit(),
                        {choice.key(), choice.id(), choice.failedIn()},
                        check}));
  }

  void subscribeTo(ChannelKind kind) {
    const ops::Subscribe op{command_};
    subscribe(core_, client_, op.subscription(), op.source(),
              {.kind = kind,
               .credit = op.credit(),
               .acknowledges = op.acknowledges() && kind != ChannelKind::RequestQueue,
               .ttl_ms = op.ttlMs(),
               .ack_timeout_ms = op.ackTimeoutMs(),
               .busy_at = op.busyAt()});
  }

  void applyToSubscription() {
    Subscription* subscription = findSubscription(client_, ops::subscriptionOf(command_));
    if (!subscription) {
      if (command_.kind() == OpKind::Reply) {
        core_.counters.replies_dropped += command_.messages.count();
      }
      return;
    }
    switch (command_.kind()) {
      case OpKind::Credit: {
        const ops::Credit op{command_};
        return setCredit(core_, *subscription, op.credit(), op.isDemand());
      }
      case OpKind::Settle:
        return settle(core_, *subscription, ops::Settle{command_}.settlement());
      case OpKind::Renew:
        return renew(core_, *subscription);
      case OpKind::Unsubscribe: {
        const ops::Unsubscribe op{command_};
        return unsubscribe(core_, *subscription, op.firstUnseen(), op.ending());
      }
      default:
        return replyFrom(*subscription);
    }
  }

  void replyFrom(Subscription& responder) {
    const ops::Reply op{command_};
    const Reply answer = op.answer();
    const Messages& body = answer.body;
    if (body.count() != (answer.mode == ReplyMode::End ? 0 : 1) ||
        body.bytes() > core_.config.max_message_bytes) {
      throw Violation("a reply has the wrong number of bodies, or one that is too large");
    }
    reply(core_, responder, op.delivery(), answer);
  }

  Core& core_;
  Bridge& bridge_;
  Link& link_;
  Client& client_;
  const Command& command_;
  const Ticket ticket_;
  std::unique_ptr<Failure> failure_;
  // Its answer waits for a commit.
  bool is_deferred_ = false;
};

}  // namespace

void execute(Core& core, Bridge& bridge, Link& link, const Command& command) {
  Executor(core, bridge, link, command).run();
}

}  // namespace headrace
