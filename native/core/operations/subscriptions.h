#pragma once

#include <cstdint>
#include <string_view>

#include "core/model/core.h"

// Subscriptions, and the settling of their deliveries.
namespace headrace {

struct SubscribeOptions {
  ChannelKind kind = ChannelKind::Queue;
  std::uint64_t credit = 0;
  bool acknowledges = false;
  Millis ttl_ms = kNever;
  Millis ack_timeout_ms = kNever;
  std::uint32_t busy_at = 0;
};

// The values travel on the wire.
enum class Outcome : std::uint8_t {
  Consumed,
  Expired,
  Unreadable,
  Retry,
  Extend,
  Final,
  Defer,
  TimedOut,
  // It never reached the application.
  Unseen
};

struct Settlement {
  std::uint64_t first = 0;
  std::uint32_t count = 0;
  Outcome outcome = Outcome::Consumed;
  // The delay of a Retry or a Defer, or the new timeout of an Extend (0: the subscription's).
  Millis ms = 0;
  // A Retry's delay was asked for, even if it is 0, and so replaces the backoff.
  bool has_delay = false;
  // Why it failed.
  std::string_view error = {};
};

// What becomes of the deliveries that the application has seen and not settled.
enum class Ending : std::uint8_t {
  // They can still be settled.
  Linger,
  // They have failed.
  Now,
};

void subscribe(Core& core, Client& client, SubscriptionId id, std::string_view name,
               const SubscribeOptions& options);
// One that gets no deliveries, and ends once it holds nothing. The caller gives it its messages.
Subscription& addLingering(Core& core, Client& client, SubscriptionId id, Channel& channel);
// Null is ordinary: a client's operations may arrive after the end of a subscription.
Subscription* findSubscription(Client& client, SubscriptionId id);
Subscription* findSubscription(Core& core, const SubscriptionKey& key);
// With `is_demand`, the application will start at once on all that it is given.
void setCredit(Core& core, Subscription& subscription, std::uint64_t credit, bool is_demand);
// Tells the channel's subscribers.
void limitPrefetch(const Channel& channel, PrefetchLimit limit);
void renew(Core& core, Subscription& subscription);
// Numbers that are no longer held are passed over. May end a lingering subscription.
void settle(Core& core, Subscription& subscription, const Settlement& settlement);
// Gives a loose span an outcome that ends its attempt.
void applyOutcome(Core& core, Span& span, const Settlement& settlement);
// It gets no more deliveries.
void deactivate(Core& core, Subscription& subscription);
// Its client's link has ended without a word. `suspects` is what the client was running.
void failAtDeath(Core& core, Subscription& subscription, const Suspects& suspects);
// Deliveries from `unseen` on never reached the application, and go back as they were.
void unsubscribe(Core& core, Subscription& subscription, std::uint64_t unseen, Ending ending);

// Puts what waits to be delivered to the subscription back in its queue.
void returnReserved(Core& core, Subscription& subscription);
// Its TTL has passed. Only the client knows what is unseen, so it is asked to unsubscribe.
void lapse(Core& core, Subscription& subscription);
// When the broker ends an attempt that has this long to run. A client that times its own attempts
// goes first, so that it can signal the handler before the next attempt starts.
inline Millis timeoutFromNow(const Core& core, const Subscription& subscription,
                             Millis timeout_ms) {
  constexpr Millis kClientsLeadMs = 100;
  return after(core.now + (subscription.client.tracks_attempts ? kClientsLeadMs : 0), timeout_ms);
}
// The span has been in flight for longer than its holder's acknowledgement timeout.
void timeOut(Core& core, Span& span);
// Gives every deadline of the subscription this much longer.
void postpone(Core& core, Subscription& subscription, Millis ms);
// The subscription holds less than before. May end it, if it lingers.
void afterSettling(Core& core, Subscription& subscription);

}  // namespace headrace
