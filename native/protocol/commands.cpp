#include "protocol/commands.h"

#include <string>

#include "core/calls.h"
#include "core/channels.h"
#include "core/dispatch.h"
#include "core/groups.h"
#include "core/identities.h"
#include "core/purge.h"
#include "core/sending.h"
#include "core/subscriptions.h"
#include "protocol/reports.h"

namespace headrace {
namespace {

using wire::OpKind;

static_assert(static_cast<int>(Code::Unreachable) == static_cast<int>(wire::Code::UNREACHABLE));
static_assert(static_cast<int>(Outcome::Extend) == static_cast<int>(wire::Outcome::Extend));
static_assert(static_cast<int>(ReplyMode::Error) == static_cast<int>(wire::ReplyMode::Error));

// The text is not echoed: it may be anything.
void requireValid(bool valid) {
  if (valid) return;
  throw Refusal(Code::InvalidName,
                "A name must be 1 to 255 bytes of UTF-8 with no control character and no `*`; "
                "a pattern may end in one `*`.");
}

std::string_view validName(std::string_view name) {
  requireValid(isName(name));
  return name;
}

std::string_view validPattern(std::string_view pattern) {
  requireValid(isPattern(pattern));
  return pattern;
}

Millis orNever(Millis ms) { return ms == 0 ? kNever : ms; }

class Executor {
 public:
  Executor(Core& core, Bridge& bridge, Link& link, const Command& command)
      : core_(core),
        bridge_(bridge),
        may_cross_(core.config.clustered && !bridge.isOn(link)),
        link_(link),
        client_(link.client()),
        command_(command),
        op_(command.op),
        ticket_(link.takeTicket()) {}

  void run() {
    try {
      if (!bridge_.handleControlOp(link_, command_)) apply();
    } catch (const Refusal& refusal) {
      core_.counters.refused += command_.messages.count();
      if (refusal.code() == Code::Unauthorized) ++core_.counters.unauthorized;
      if (op_.kind() == OpKind::Request) {
        link_.callFailed(op_.id(), refusal);
      } else {
        link_.refused(ticket_, 0, command_.messages.count(), refusal);
      }
    }
  }

 private:
  void apply() {
    switch (op_.kind()) {
      case OpKind::Skip:
      case OpKind::Close:
        return;
      case OpKind::Announce:
        if (may_cross_) bridge_.barrier(link_, ticket_);
        return;
      case OpKind::Send:
        return sendTo(sendableChannel(command_.name), messages());
      case OpKind::GroupSend:
        groupSend(core_, sendable(command_.name), messages(), command_.ms());
        if (may_cross_) bridge_.copyGroupSend(link_, ticket_, command_);
        return;
      case OpKind::CancelSend:
        if (may_cross_ && !client_.blocked_sends.contains(command_.number()))
          return forwardFollowUp();
        return cancelSend(core_, client_, command_.number());
      case OpKind::Subscribe:
        return subscribeTo(readableChannel(command_.name), ChannelKind::Queue);
      case OpKind::SubscribeGroup:
        return subscribeTo(readable(validPattern(command_.name)), ChannelKind::GroupQueue);
      case OpKind::Respond:
        return subscribeTo(readableChannel(command_.name), ChannelKind::RequestQueue);
      case OpKind::Credit:
      case OpKind::Settle:
      case OpKind::Renew:
      case OpKind::Unsubscribe:
      case OpKind::Reply:
        return applyToSubscription();
      case OpKind::GroupAdd:
      case OpKind::GroupDiscard:
      case OpKind::GroupRestore:
        return changeMembership();
      case OpKind::Noted:
        return forgetChanges(client_.identity, command_.number());
      case OpKind::Request:
        return requestOf(sendableChannel(command_.name), messages());
      case OpKind::Pull:
      case OpKind::CancelCall:
        if (may_cross_ && !client_.calls.contains(op_.id())) return forwardFollowUp();
        if (op_.kind() == OpKind::Pull) return pull(client_, op_.id(), op_.amount());
        return cancelCall(client_, op_.id());
      default:
        return query();
    }
  }

  void forwardFollowUp() { bridge_.forwardFollowUp(link_, ticket_, command_); }
  void forwardToCluster() { bridge_.forwardToCluster(link_, ticket_, command_); }
  bool isElsewhere(std::string_view channel) const {
    return may_cross_ && (bridge_.isClusterQueue(channel) || bridge_.isOwnedElsewhere(channel));
  }

  void sendTo(std::string_view channel, const Messages& run) {
    const bool wait = mode(wire::SendMode::Wait) == wire::SendMode::Wait;
    if (!run.empty() && isElsewhere(channel)) return forwardToCluster();
    send(core_, client_, ticket_, channel, run, {command_.ms(), wait, op_.amount()});
  }

  void requestOf(std::string_view name, const Messages& body) {
    if (body.count() != 1) throw Violation("a request has not one body");
    const Channel* request_queue = core_.request_queues.find(name);
    if (may_cross_ && (!request_queue || request_queue->subscriber_count == 0))
      return forwardToCluster();
    request(core_, client_, op_.id(), name, body, command_.ms());
  }

  void subscribeTo(std::string_view name, ChannelKind kind) {
    const bool acknowledges = mode(wire::AckMode::Explicit) == wire::AckMode::Explicit;
    // Any key can name a channel of its own to come under any rule, and so reach its dead letters.
    const std::string& dead_letter = ruleFor(core_.config, name).dead_letter;
    if (acknowledges && !dead_letter.empty() && !link_.access().maySubscribe(name)) {
      sendable(dead_letter);
    }
    if (may_cross_ && kind == ChannelKind::Queue && bridge_.isClusterQueue(name))
      return forwardToCluster();
    subscribe(core_, client_, op_.id(), name,
              {.kind = kind,
               .credit = command_.number(),
               .acknowledges = acknowledges && kind != ChannelKind::RequestQueue,
               .ttl_ms = orNever(command_.ms()),
               .ack_timeout_ms = orNever(op_.amount())});
    // A plain channel needs nothing of the cluster.
    if (may_cross_ && (kind != ChannelKind::Queue || owns(name))) bridge_.barrier(link_, ticket_);
  }

  void applyToSubscription() {
    Subscription* subscription = findSubscription(client_, op_.id());
    if (!subscription) {
      if (op_.kind() == OpKind::Reply) {
        core_.counters.replies_dropped += command_.messages.count();
      } else if (may_cross_) {
        forwardFollowUp();
      }
      return;
    }
    switch (op_.kind()) {
      case OpKind::Credit:
        return setCredit(core_, *subscription, command_.number());
      case OpKind::Settle:
        return settle(core_, *subscription,
                      {command_.number(), op_.amount(), mode(Outcome::Extend), command_.ms()});
      case OpKind::Renew:
        return renew(core_, *subscription);
      case OpKind::Unsubscribe:
        return unsubscribe(core_, *subscription, command_.number(),
                           mode(wire::LeaveMode::Linger) == wire::LeaveMode::Linger);
      default:
        return replyWith(*subscription, mode(ReplyMode::Error));
    }
  }

  void replyWith(Subscription& responder, ReplyMode reply_mode) {
    const Messages& body = command_.messages;
    if (body.count() != (reply_mode == ReplyMode::End ? 0 : 1) ||
        body.bytes() > core_.config.max_message_bytes) {
      throw Violation("a reply has the wrong number of bodies, or one that is too large");
    }
    reply(core_, responder, command_.number(), reply_mode, body);
  }

  // A membership reads the group and writes to the channel.
  void changeMembership() {
    const std::string_view group = validName(command_.name);
    const std::string_view channel = validName(command_.other);
    readable(group);
    sendableChannel(channel);
    if (op_.kind() == OpKind::GroupRestore) {
      return groupRestore(core_, client_, group, channel, command_.ms(), op_.amount());
    }
    // A membership lives at one broker, which for a process channel is its client's.
    if (isElsewhere(channel)) return forwardToCluster();
    if (op_.kind() == OpKind::GroupDiscard) return groupDiscard(core_, group, channel);
    groupAdd(core_, group, channel, command_.ms(), op_.amount());
    if (may_cross_) bridge_.barrier(link_, ticket_);
  }

  void query() {
    if (op_.kind() < OpKind::Stats || op_.kind() > OpKind::ListGroups) {
      throw Refusal(Code::ProtocolMismatch, "This broker does not know op " +
                                                std::to_string(static_cast<int>(op_.kind())) +
                                                ". Upgrade it.");
    }
    if (!link_.hasRoomForReplies()) {
      throw Refusal(Code::BrokerFull, "This client has too many answers unread. Ask less at once.");
    }
    const std::string_view name = command_.name;
    switch (op_.kind()) {
      case OpKind::Stats:
        // The operations before it are to show, and channels are counted as they are dispatched.
        dispatch(core_);
        return link_.result(ticket_, statsReport(core_));
      case OpKind::ListChannels:
        dispatch(core_);
        return link_.result(ticket_, channelsReport(core_, link_.access(), validPattern(name),
                                                    command_.number(), op_.amount()));
      case OpKind::ListGroups:
        return link_.result(ticket_, groupsReport(core_, link_.access(), validPattern(name),
                                                  command_.number(), op_.amount()));
      case OpKind::GroupMembers:
        readable(validName(name));
        return may_cross_ ? forwardToCluster() : link_.result(ticket_, membersReport(core_, name));
      case OpKind::Purge:
        require(link_.access().admin, "purge", validName(name), "`admin: true`");
        if (isElsewhere(name)) return forwardToCluster();
        return link_.result(ticket_, numberReport(purge(core_, name)));
      default:
        require(link_.access().admin, "purge", validPattern(name), "`admin: true`");
        return may_cross_ ? forwardToCluster()
                          : link_.result(ticket_, numberReport(purgeAll(core_, name)));
    }
  }

  // `last` is the highest value that the op's enum has.
  template <typename Enum>
  Enum mode(Enum last) const {
    if (op_.mode() > static_cast<std::uint8_t>(last)) throw Violation("an op's mode is unknown");
    return static_cast<Enum>(op_.mode());
  }

  const Messages& messages() const {
    const std::uint32_t limit = core_.config.max_message_bytes;
    if (command_.messages.bytes() <= limit) return command_.messages;
    for (const std::uint32_t length : command_.messages.lengths) {
      if (sizeOf(length) <= limit) continue;
      throw Refusal(Code::MessageTooLarge, "A message of " + std::to_string(sizeOf(length)) +
                                               " bytes is over the maxMessageBytes limit of " +
                                               std::to_string(limit) + ". Send less, or raise it.");
    }
    return command_.messages;
  }

  static void require(bool allowed, const char* action, std::string_view name, const char* remedy) {
    if (allowed) return;
    throw Refusal(Code::Unauthorized, std::string("This client's key may not ") + action + " " +
                                          inQuotes(name) + ". Give it " + remedy +
                                          " in the broker's security.clients.");
  }

  bool owns(std::string_view channel) const { return ownerOf(channel) == client_.identity.name; }

  std::string_view sendable(std::string_view name) const {
    require(link_.access().maySend(validName(name)), "send to", name, "a `send` pattern");
    return name;
  }

  std::string_view readable(std::string_view name) const {
    require(link_.access().maySubscribe(name), "subscribe to", name, "a `subscribe` pattern");
    return name;
  }

  // Every key may use its client's own channels.
  std::string_view sendableChannel(std::string_view name) const {
    return owns(name) ? validName(name) : sendable(name);
  }

  std::string_view readableChannel(std::string_view name) const {
    return owns(validName(name)) ? name : readable(name);
  }

  Core& core_;
  Bridge& bridge_;
  // What the bridge itself asks is always done here.
  const bool may_cross_;
  Link& link_;
  Client& client_;
  const Command& command_;
  const wire::Op& op_;
  const Ticket ticket_;
};

}  // namespace

void execute(Core& core, Bridge& bridge, Link& link, const Command& command) {
  Executor(core, bridge, link, command).run();
}

}  // namespace headrace
