#include "protocol/checks.h"

#include <string>
#include <tuple>

#include "core/operations/channels.h"
#include "wire/ops.h"

namespace headrace {
namespace {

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

void requireAllowed(bool allowed, const char* action, std::string_view name, const char* remedy) {
  if (allowed) return;
  throw Refusal(Code::Unauthorized, std::string("This client's key may not ") + action + " " +
                                        inQuotes(name) + ". Give it " + remedy +
                                        " in the broker's security.clients.");
}

// Every key may use its client's own channels.
bool owns(const Link& link, std::string_view channel) {
  return ownerOf(channel) == link.client().identity.name;
}

void requireSend(const Link& link, std::string_view name) {
  requireAllowed(link.access().maySend(name), "send to", name, "a `send` pattern");
}

class Checker {
 public:
  Checker(const Config& config, const Link& link, const Command& command)
      : config_(config), link_(link), command_(command) {}

  void check() const {
    using wire::OpKind;
    switch (command_.kind()) {
      case OpKind::SendJob:
      case OpKind::SendInLane:
        checkJob();
        [[fallthrough]];
      case OpKind::Send:
        checkSendTo(link_, validName(ops::Send{command_}.channel()));
        requireSizes();
        // Reading a mode checks it.
        std::ignore = ops::Send{command_}.waits();
        return;
      case OpKind::GroupSend:
        requireSend(link_, validName(ops::GroupSend{command_}.group()));
        return requireSizes();
      case OpKind::Request:
        checkSendTo(link_, validName(ops::Request{command_}.name()));
        requireSizes();
        if (command_.messages.count() != 1) throw Violation("a request has not one body");
        return;
      case OpKind::Subscribe:
      case OpKind::Respond:
        requireSubscribeToChannel(validName(ops::Subscribe{command_}.source()));
        return requireDeadLetterAccess();
      case OpKind::SubscribeGroup:
        requireSubscribe(validPattern(ops::Subscribe{command_}.source()));
        return requireDeadLetterAccess();
      case OpKind::GroupAdd:
      case OpKind::GroupDiscard:
      case OpKind::GroupRestore:
        return checkGroupChange();
      case OpKind::Stats:
        return requireRoomForResult(link_);
      case OpKind::ListChannels:
      case OpKind::ListGroups:
        requireRoomForResult(link_);
        return requireValid(isPattern(ops::ListPage{command_}.pattern()));
      case OpKind::GroupMembers:
        requireRoomForResult(link_);
        return requireSubscribe(validName(command_.name));
      case OpKind::Reclaim:
        requireSubscribeToChannel(validName(ops::Subscribe{command_}.source()));
        return requireDeadLetterAccess();
      case OpKind::Peek:
      case OpKind::Remove:
        requireKnownOptions();
        requireRoomForResult(link_);
        return requireSubscribeToChannel(validName(command_.name));
      case OpKind::Redrive:
        return checkRedrive();
      case OpKind::Purge:
        requireRoomForResult(link_);
        return requireAdmin("purge", validName(command_.name));
      case OpKind::Pause:
      case OpKind::Resume:
        requireRoomForResult(link_);
        return requireAdmin("pause or resume", validName(command_.name));
      case OpKind::PurgeAll:
        requireRoomForResult(link_);
        return requireAdmin("purge", validPattern(command_.name));
      // These name nothing, and reach only what is the client's own.
      case OpKind::Skip:
      case OpKind::Announce:
      case OpKind::CancelSend:
      case OpKind::Credit:
      case OpKind::Settle:
      case OpKind::Renew:
      case OpKind::Unsubscribe:
      case OpKind::Noted:
      case OpKind::Reply:
      case OpKind::Pull:
      case OpKind::CancelCall:
        return;
      default:
        throw ops::unknownKind(command_);
    }
  }

 private:
  void checkJob() const {
    const ops::Send op{command_};
    const Keys keys = op.keys();
    const std::uint32_t count = command_.messages.count();
    if (keys.empty() ? !keys.later.empty() : count == 0 || !keys.hasLater(count - 1))
      throw Violation("a send with a key has not one message for each");
    if (keys.first.size() > kMaxNameBytes) throw Violation("a key is too long");
    if (!keys.later.empty() && (op.replacement() > 0 || link_.revision < kKeyedRunsRevision))
      throw Violation("a send has several keys where it may have one");
    requireKnownOptions();
    if (op.replacement() > 0 && keys.empty()) throw Violation("a replacement has no key");
  }

  void requireKnownOptions() const {
    if (!command_.hasUnknownOption()) return;
    throw Refusal(Code::ProtocolMismatch,
                  "This broker does not know one of the op's options. Upgrade it.");
  }

  // Its targets are known only to the core, and are checked as it starts.
  void checkRedrive() const {
    const ops::Redrive op{command_};
    requireKnownOptions();
    requireRoomForResult(link_);
    requireSubscribeToChannel(validName(op.source()));
    if (!op.target().empty() && validName(op.target()) == op.source()) {
      throw Refusal(Code::InvalidOption,
                    "A channel cannot be redriven to itself. Name another in `to`.");
    }
  }

  // A membership reads the group and writes to the channel.
  void checkGroupChange() const {
    const ops::GroupChange op{command_};
    requireValid(isName(op.group()) && isName(op.channel()));
    requireSubscribe(op.group());
    checkSendTo(link_, op.channel());
  }

  // Any key can name a channel of its own to come under any rule, and so reach its dead letters.
  void requireDeadLetterAccess() const {
    const ops::Subscribe op{command_};
    if (!op.acknowledges() || link_.access().maySubscribe(op.source())) return;
    const std::string& dead_letter = ruleFor(config_, op.source(), ChannelKind::Queue).dead_letter;
    if (!dead_letter.empty()) requireSend(link_, validName(dead_letter));
  }

  void requireSizes() const {
    const std::uint32_t limit = config_.max_message_bytes;
    if (command_.messages.bytes() <= limit) return;
    for (const std::uint32_t length : command_.messages.lengths) {
      if (sizeOf(length) <= limit) continue;
      throw Refusal(Code::MessageTooLarge, "A message of " + std::to_string(sizeOf(length)) +
                                               " bytes is over the maxMessageBytes limit of " +
                                               std::to_string(limit) + ". Send less, or raise it.");
    }
  }

  void requireSubscribeToChannel(std::string_view channel) const {
    if (!owns(link_, channel)) requireSubscribe(channel);
  }

  void requireSubscribe(std::string_view name) const {
    requireAllowed(link_.access().maySubscribe(name), "subscribe to", name,
                   "a `subscribe` pattern");
  }

  void requireAdmin(const char* action, std::string_view name) const {
    requireAllowed(link_.access().admin, action, name, "`admin: true`");
  }

  const Config& config_;
  const Link& link_;
  const Command& command_;
};

}  // namespace

void checkCommand(const Config& config, const Link& link, const Command& command) {
  Checker(config, link, command).check();
}

void checkSendTo(const Link& link, std::string_view channel) {
  if (!owns(link, channel)) requireSend(link, channel);
}

void requireRoomForResult(const Link& link) {
  if (link.hasRoomForReplies()) return;
  throw Refusal(Code::BrokerFull, "This client has too many answers unread. Ask less at once.");
}

}  // namespace headrace
