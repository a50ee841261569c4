#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <string_view>

#include "bridge_generated.h"
#include "core/model/interest.h"
#include "core/operations/failures.h"
#include "wire/ops.h"

// Readers and constructors, as in wire/ops.h, for the ops between a broker and its cluster bridge.
// wire/bridge.fbs describes them.
namespace headrace::bridge_ops {

using bridge::BridgeOp;

static_assert(static_cast<int>(InterestKind::Channel) ==
              static_cast<int>(bridge::InterestKind::Channel));

constexpr wire::OpKind kindOf(BridgeOp op) { return static_cast<wire::OpKind>(op); }

struct ReplyTo {
  const Command& command;
  std::uint32_t clientSerial() const { return command.op.id(); }
};

struct Released {
  const Command& command;
  std::uint64_t bytes() const { return command.number(); }
  std::uint32_t interests() const { return command.op.amount(); }
  std::uint32_t uncrossed() const { return command.op.extra(); }
};

struct RemoteGroup {
  const Command& command;
  std::string_view pattern() const { return command.name; }
  std::uint32_t peer() const { return command.op.id(); }
  bool isPresent() const { return command.op.amount() != 0; }
};

struct ClientElsewhere {
  const Command& command;
  std::string_view clientId() const { return command.name; }
  std::uint32_t peer() const { return command.op.id(); }
};

struct GroupCopies {
  const Command& command;
  std::uint32_t messages() const { return command.op.amount(); }
  std::span<const std::uint8_t> batch() const { return command.messages.bodies; }
};

// A Failure op, which describes the bridge's next Send as it would a Deliver.
inline Failure failureOf(Core& core, const Command& command) {
  return {.channel = std::string(command.name),
          .reason = ops::readMode(command, FailureReason::Unreadable),
          .error = keepError(core, {reinterpret_cast<const char*>(command.messages.bodies.data()),
                                    command.messages.bodies.size()}),
          .deliveries = command.op.amount(),
          .at = static_cast<Millis>(command.number())};
}

// The op that follows a ReplyTo, as its client is to get it.
inline OpFields forClient(const Command& command, Millis now) {
  OpFields fields = ops::copyOf(command);
  // The bridge gives the time that remains, and clients expect the broker's clock.
  if (fields.kind == wire::OpKind::Deliver) fields.ms = after(now, fields.ms);
  return fields;
}

inline OpFields forwardedFrom(std::uint32_t client_serial, Ticket ticket, bool awaited) {
  return {.kind = kindOf(BridgeOp::ForwardedFrom),
          .mode = ops::modeOf(awaited),
          .id = client_serial,
          .number = ticket};
}

inline OpFields interest(const Interest& change) {
  return {.kind = kindOf(BridgeOp::Interest),
          .mode = ops::modeOf(change.kind),
          .name = change.name,
          .id = change.serial,
          .amount = change.present ? 1U : 0U,
          .extra = change.died ? 1U : 0U};
}

inline OpFields barrier(std::uint32_t client_serial, Ticket ticket) {
  return {.kind = kindOf(BridgeOp::Barrier), .id = client_serial, .number = ticket};
}

inline OpFields groupCopies(std::uint32_t peer, std::uint32_t messages) {
  return {.kind = kindOf(BridgeOp::GroupCopies), .id = peer, .amount = messages};
}

inline OpFields purgedHere(std::string_view pattern, std::uint64_t removed) {
  return {.kind = wire::OpKind::PurgeAll, .name = pattern, .number = removed};
}

// These two do elsewhere what was done here for a client that has since been found there.

inline OpFields sendAgain(std::string_view channel, Millis ttl_ms) {
  return {.kind = wire::OpKind::Send,
          .mode = ops::modeOf(wire::SendMode::Wait),
          .name = channel,
          .ms = ttl_ms};
}

inline OpFields changeAgain(const MembershipChange& change, Millis now) {
  const bool is_member = change.joined && change.expiry > now;
  return {.kind = is_member ? wire::OpKind::GroupAdd : wire::OpKind::GroupDiscard,
          .name = change.group,
          .other = change.channel,
          .amount = change.capacity,
          .ms = is_member && change.expiry != kNever ? change.expiry - now : 0};
}

}  // namespace headrace::bridge_ops
