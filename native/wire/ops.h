#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "core/model/client_sink.h"
#include "core/model/lanes.h"
#include "core/operations/peek.h"
#include "core/operations/reclaiming.h"
#include "core/operations/search.h"
#include "core/operations/subscriptions.h"
#include "core/values/refusal.h"
#include "wire/batch_reader.h"
#include "wire/batch_writer.h"

// Every op is the same struct on the wire. This file says what its fields mean for each kind, as
// docs/protocol.md does: a reader for each op that the broker gets, and a constructor for each that
// it sends.
namespace headrace::ops {

static_assert(static_cast<int>(Code::InvalidOption) ==
              static_cast<int>(wire::Code::INVALID_OPTION));
static_assert(static_cast<int>(Outcome::Unseen) == static_cast<int>(wire::Outcome::Unseen));
static_assert(static_cast<int>(RevokeReason::TimedOut) ==
              static_cast<int>(wire::RevokeReason::TimedOut));
static_assert(static_cast<int>(MessageState::InFlight) ==
              static_cast<int>(wire::MessageState::InFlight));
static_assert(static_cast<int>(FailureReason::Unreadable) ==
              static_cast<int>(wire::FailureReason::Unreadable));
static_assert(static_cast<int>(Limit::LaneRate) == static_cast<int>(wire::Limit::LaneRate));
static_assert(static_cast<int>(PrefetchLimit::Return) ==
              static_cast<int>(wire::PrefetchMode::Return));
static_assert(static_cast<int>(ReplyMode::Error) == static_cast<int>(wire::ReplyMode::Error));

// `last` is the highest value that the op's enum has. Throws Violation.
template <typename Enum>
Enum readMode(const Command& command, Enum last) {
  if (command.op.mode() > static_cast<std::uint8_t>(last))
    throw Violation("an op's mode is unknown");
  return static_cast<Enum>(command.op.mode());
}

inline Refusal unknownKind(const Command& command) {
  return {Code::ProtocolMismatch, "This broker does not know op " +
                                      std::to_string(static_cast<int>(command.kind())) +
                                      ". Upgrade it."};
}

template <typename Enum>
constexpr std::uint8_t modeOf(Enum value) {
  return static_cast<std::uint8_t>(value);
}

constexpr Millis zeroAsNever(Millis ms) { return ms == 0 ? kNever : ms; }

inline std::string_view textOf(const flatbuffers::Vector<std::uint8_t>* bytes) {
  if (!bytes) return {};
  return {reinterpret_cast<const char*>(bytes->data()), bytes->size()};
}

// A priority travels as a rank from 1 to kPriorities.
inline constexpr int kRankOfPriority0 = kMaxPriority + 1;

// Readers. Each is a view of a command whose kind the caller has checked.

// Also SendJob, which has a delay and keys besides, and SendInLane, which adds a lane to those.
struct Send {
  const Command& command;
  std::string_view channel() const { return command.name; }
  Millis ttlMs() const { return command.ms(); }
  bool waits() const { return readMode(command, wire::SendMode::Wait) == wire::SendMode::Wait; }
  std::uint32_t capacity() const { return command.op.amount(); }
  Millis delayMs() const { return isJob() ? static_cast<Millis>(command.number()) : 0; }
  Keys keys() const {
    if (!isJob()) return {};
    if (!command.options) return {isInLane() ? "" : command.other};
    return {isInLane() ? textOf(command.options->key()) : command.other,
            textOf(command.options->later_keys())};
  }
  LaneChoice lane() const {
    if (!isInLane()) return {};
    if (command.op.id() == 0 || command.op.id() > kPriorities)
      throw Refusal(Code::InvalidOption, "A priority must be a whole number from -10 to 10.");
    return {command.other, static_cast<int>(command.op.id()) - kRankOfPriority0};
  }
  std::uint64_t replacement() const {
    return command.options ? static_cast<std::uint64_t>(command.options->replacement()) : 0;
  }
  Millis repeatMs() const {
    return command.options ? static_cast<Millis>(command.options->repeat_ms()) : 0;
  }
  bool isJob() const { return command.kind() == wire::OpKind::SendJob || isInLane(); }
  bool isInLane() const { return command.kind() == wire::OpKind::SendInLane; }
};

struct GroupSend {
  const Command& command;
  std::string_view group() const { return command.name; }
  Millis ttlMs() const { return command.ms(); }
  bool reportsMisses() const { return command.op.amount() == 1; }
};

struct CancelSend {
  const Command& command;
  Ticket ticket() const { return command.number(); }
};

// Also SubscribeGroup and Respond.
struct Subscribe {
  const Command& command;
  SubscriptionId subscription() const { return command.op.id(); }
  // A channel, a pattern of groups, or the name of a request.
  std::string_view source() const { return command.name; }
  std::uint64_t credit() const { return command.number(); }
  bool acknowledges() const {
    return readMode(command, wire::AckMode::Explicit) == wire::AckMode::Explicit;
  }
  Millis ackTimeoutMs() const { return zeroAsNever(command.op.amount()); }
  std::uint32_t busyAt() const { return command.op.extra(); }
  Millis ttlMs() const { return zeroAsNever(command.ms()); }
};

struct Reclaim {
  const Command& command;
  Claim claim() const {
    const Subscribe former{command};
    return {former.subscription(), former.source(), command.number(), former.acknowledges(),
            former.ackTimeoutMs()};
  }
};

// Of Reclaim, Credit, Settle, Renew, Unsubscribe or a responder's Reply.
inline SubscriptionId subscriptionOf(const Command& command) { return command.op.id(); }

struct Credit {
  const Command& command;
  std::uint64_t credit() const { return command.number(); }
  bool isDemand() const { return command.op.mode() == modeOf(wire::CreditMode::OnDemand); }
};

struct Settle {
  const Command& command;
  Settlement settlement() const {
    return {.first = command.number(),
            .count = command.op.amount(),
            .outcome = readMode(command, Outcome::Unseen),
            .ms = command.ms(),
            .has_delay = command.op.extra() == 1,
            .error = {reinterpret_cast<const char*>(command.messages.bodies.data()),
                      command.messages.bodies.size()}};
  }
};

struct Unsubscribe {
  const Command& command;
  std::uint64_t firstUnseen() const { return command.number(); }
  Ending ending() const {
    return readMode(command, wire::LeaveMode::Linger) == wire::LeaveMode::Linger ? Ending::Linger
                                                                                 : Ending::Now;
  }
};

// GroupAdd, GroupDiscard or GroupRestore.
struct GroupChange {
  const Command& command;
  std::string_view group() const { return command.name; }
  std::string_view channel() const { return command.other; }
  Millis ttlMs() const { return command.ms(); }
  std::uint32_t capacity() const { return command.op.amount(); }
};

struct Noted {
  const Command& command;
  std::uint64_t lastSerial() const { return command.number(); }
};

// Of Request, or a caller's Pull or CancelCall.
inline CallId callOf(const Command& command) { return command.op.id(); }

struct Request {
  const Command& command;
  std::string_view name() const { return command.name; }
  Millis ttlMs() const { return command.ms(); }
};

struct Reply {
  const Command& command;
  std::uint64_t delivery() const { return command.number(); }
  headrace::Reply answer() const {
    return {readMode(command, ReplyMode::Error), command.messages, command.name, command.other};
  }
};

struct Pull {
  const Command& command;
  std::uint32_t parts() const { return command.op.amount(); }
};

// ListChannels or ListGroups.
struct ListPage {
  const Command& command;
  std::string_view pattern() const { return command.name; }
  std::uint64_t cursor() const { return command.number(); }
  std::uint32_t maxRows() const { return command.op.amount(); }
};

// The options with which a Peek, Redrive or Remove chooses messages. A text is empty if it is
// unset.
struct Choice {
  const Command& command;
  std::string_view key() const { return command.options ? textOf(command.options->key()) : ""; }
  std::string_view failedIn() const {
    return command.options ? textOf(command.options->failed_in()) : "";
  }
  std::optional<MessageId> id() const {
    const wire::MessageId* given = command.options ? command.options->id() : nullptr;
    if (!given) return std::nullopt;
    return MessageId{static_cast<std::uint64_t>(given->position()), given->stamp(),
                     given->was_scheduled()};
  }
  std::optional<MessageState> state() const {
    if (!command.options || !command.options->state()) return std::nullopt;
    return static_cast<MessageState>(*command.options->state());
  }
};

struct Peek {
  const Command& command;
  std::string_view channel() const { return command.name; }
  std::uint64_t cursor() const { return command.number(); }
  std::uint32_t maxRows() const { return command.op.amount(); }
};

struct Redrive {
  const Command& command;
  std::string_view source() const { return command.name; }
  // Empty for where each message failed.
  std::string_view target() const { return command.other; }
  // 0 for none.
  std::uint64_t limit() const { return command.number(); }
};

// The broker gets this one only from its cluster bridge, to pass on to a client.
struct Refused {
  const Command& command;
  std::uint32_t count() const { return command.op.extra(); }
};

// Constructors. The result borrows the names that it is given.

inline OpFields deliver(SubscriptionId id, const Span& span) {
  return {.kind = wire::OpKind::Deliver,
          .name = span.chunk->group ? *span.chunk->group : std::string_view(),
          .id = id,
          .amount = span.deliveries,
          .number = span.number,
          .ms = span.expiry()};
}

// From revision 3 on. `sent_time` counts from 1 in the batch's column.
inline OpFields deliverWithDetails(SubscriptionId id, const Span& span, std::uint32_t sent_time) {
  OpFields fields = deliver(id, span);
  if (span.keys && span.count == 1) fields.other = span.keys->key(span.first_key);
  fields.extra = sent_time;
  return fields;
}

// From revision 5 on. A message with a lane or a priority has no group, whose place the lane takes.
inline OpFields withLane(OpFields delivery, LaneChoice lane) {
  delivery.name = lane.name;
  delivery.mode = static_cast<std::uint8_t>(lane.priority + kRankOfPriority0);
  return delivery;
}

// Its one message is the keys of the Deliver that follows.
inline OpFields keys(SubscriptionId id, const Span& span) {
  return {.kind = wire::OpKind::Keys, .id = id, .number = span.number};
}

// Describes the Deliver that follows. Its one message is the error.
inline OpFields failure(SubscriptionId id, const Failure& of) {
  return {.kind = wire::OpKind::Failure,
          .mode = modeOf(of.reason),
          .name = of.channel,
          .id = id,
          .amount = of.deliveries,
          .number = static_cast<std::uint64_t>(of.at)};
}

inline OpFields waiting(Ticket ticket, std::uint32_t done) {
  return {.kind = wire::OpKind::Waiting, .amount = done, .number = ticket};
}

inline OpFields storing(Ticket ticket, std::uint32_t end) {
  return {.kind = wire::OpKind::Waiting,
          .mode = modeOf(wire::WaitMode::Disk),
          .extra = end,
          .number = ticket};
}

inline OpFields refused(Ticket ticket, std::uint32_t first, std::uint32_t count, Code code) {
  return {.kind = wire::OpKind::Refused,
          .mode = modeOf(code),
          .amount = first,
          .extra = count,
          .number = ticket};
}

inline OpFields duplicates(Ticket ticket, std::uint32_t first, std::uint32_t count) {
  return {.kind = wire::OpKind::Duplicates, .amount = first, .extra = count, .number = ticket};
}

inline OpFields result(Ticket ticket) { return {.kind = wire::OpKind::Result, .number = ticket}; }

// The message of a replacement's Result. Before revision 4, that of a duplicate is empty.
inline constexpr std::string_view kReplacedReport = "\x01";

inline OpFields missed(std::string_view group, std::uint64_t copies) {
  return {.kind = wire::OpKind::Missed, .name = group, .number = copies};
}

inline OpFields purged(SubscriptionId id) { return {.kind = wire::OpKind::Purged, .id = id}; }

inline OpFields revoked(SubscriptionId id, DeliveryRange range, RevokeReason reason) {
  return {.kind = wire::OpKind::Revoked,
          .mode = modeOf(reason),
          .id = id,
          .amount = static_cast<std::uint32_t>(range.end - range.first),
          .number = range.first};
}

inline OpFields tooLate(SubscriptionId id, std::string_view channel, std::uint64_t count) {
  return {.kind = wire::OpKind::TooLate, .name = channel, .id = id, .number = count};
}

inline OpFields lapsed(SubscriptionId id) { return {.kind = wire::OpKind::Lapsed, .id = id}; }

inline OpFields prefetch(SubscriptionId id, PrefetchLimit limit) {
  return {.kind = wire::OpKind::Prefetch, .mode = modeOf(limit), .id = id};
}

inline OpFields membershipChanged(std::uint64_t serial, const MembershipChange& change) {
  return {.kind = change.joined ? wire::OpKind::Joined : wire::OpKind::Left,
          .name = change.group,
          .other = change.channel,
          .amount = change.capacity,
          .number = serial,
          .ms = change.expiry};
}

inline OpFields reply(CallId call, const headrace::Reply& answer) {
  return {.kind = wire::OpKind::Reply,
          .mode = modeOf(answer.mode),
          .name = answer.error_code,
          .other = answer.error_name,
          .id = call};
}

inline OpFields callFailed(CallId call, Code code) {
  return {.kind = wire::OpKind::CallFailed, .mode = modeOf(code), .id = call};
}

inline OpFields pull(SubscriptionId id, std::uint64_t delivery, std::uint32_t parts) {
  return {.kind = wire::OpKind::Pull, .id = id, .amount = parts, .number = delivery};
}

inline OpFields cancelCall(SubscriptionId id, std::uint64_t delivery) {
  return {.kind = wire::OpKind::CancelCall, .id = id, .number = delivery};
}

// Any op as it came, to be passed on.
inline OpFields copyOf(const Command& command) {
  const wire::Op& op = command.op;
  return {op.kind(),   op.mode(),  command.name,     command.other, op.id(),
          op.amount(), op.extra(), command.number(), command.ms()};
}

}  // namespace headrace::ops
