#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "core/memory/span.h"
#include "core/values/messages.h"
#include "core/values/refusal.h"

namespace headrace {

// Numbers a client's operations, in the order that it made them.
using Ticket = std::uint64_t;
// Both are chosen by the client.
using SubscriptionId = std::uint32_t;
using CallId = std::uint32_t;

// The values travel on the wire.
enum class ReplyMode : std::uint8_t { Last, Part, End, Error };

// The values travel on the wire.
enum class RevokeReason : std::uint8_t { Removed, TimedOut };

// What a subscriber is asked to do about fetching ahead. The values travel on the wire.
enum class PrefetchLimit : std::uint8_t {
  // No more than a moment's work, since an urgent message may come.
  Brief,
  // Nothing, since each delivery counts as a start.
  OnDemand,
  // It is to give back what it has now.
  Return,
};

// Consecutive deliveries to one subscription.
struct DeliveryRange {
  std::uint64_t first = 0;
  std::uint64_t end = 0;
};

struct Reply {
  ReplyMode mode = ReplyMode::Last;
  Messages body;
  // Of an Error, as the responder wrote them.
  std::string_view error_code;
  std::string_view error_name;
};

// What became of one membership of a client's own channel.
struct MembershipChange {
  std::string group;
  std::string channel;
  bool joined = false;
  // kNever: it lasts for as long as the client does.
  Millis expiry = kNever;
  std::uint32_t capacity = 0;
};

// All that the core tells one client. A sink must not call back into the core.
class ClientSink {
 public:
  virtual ~ClientSink() = default;

  // While false, the client gets no deliveries. Call `resumeDeliveries` when it turns true.
  virtual bool hasRoom() const = 0;
  virtual bool hasRoomForReplies() const = 0;

  // All of the span's messages share one expiry, and were sent at one time.
  virtual void deliver(SubscriptionId id, const Span& span) = 0;
  // The first `done` messages of a send are accepted or refused; any others wait for room.
  virtual void waiting(Ticket ticket, std::uint32_t done) = 0;
  // The op's answer waits for the disk; for a send, that of its messages up to `end`. It is a
  // repeat if the op has been told of the disk before.
  virtual void storing(Ticket ticket, std::uint32_t end, bool is_repeat) = 0;
  virtual void refused(Ticket ticket, std::uint32_t first, std::uint32_t count,
                       const Refusal& refusal) = 0;
  // These messages of a send were not queued, since their keys are in use.
  virtual void duplicates(Ticket ticket, std::uint32_t first, std::uint32_t count) = 0;
  // A send's one message was queued in place of another with its key.
  virtual void replaced(Ticket ticket) = 0;
  virtual void purged(SubscriptionId id) = 0;
  // These deliveries are no longer the subscriber's.
  virtual void revoked(SubscriptionId id, DeliveryRange range, RevokeReason reason) = 0;
  // This many were settled after their attempts had ended, and had started again or left by then.
  virtual void tooLate(SubscriptionId id, std::string_view channel, std::uint64_t count) = 0;
  virtual void lapsed(SubscriptionId id) = 0;
  virtual void limitPrefetch(SubscriptionId id, PrefetchLimit limit) = 0;
  virtual void membershipChanged(std::uint64_t serial, const MembershipChange& change) = 0;

  // To a caller.
  virtual void reply(CallId call, const Reply& answer) = 0;
  virtual void callFailed(CallId call, const Refusal& refusal) = 0;
  // To a responder.
  virtual void pull(SubscriptionId id, std::uint64_t number, std::uint32_t parts) = 0;
  virtual void cancelCall(SubscriptionId id, std::uint64_t number) = 0;
};

}  // namespace headrace
