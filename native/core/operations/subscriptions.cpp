#include "core/operations/subscriptions.h"

#include <algorithm>
#include <optional>

#include "core/operations/calls.h"
#include "core/operations/channels.h"
#include "core/operations/dispatch.h"
#include "core/operations/failures.h"
#include "core/operations/groups.h"
#include "core/operations/moves.h"
#include "core/operations/storing.h"

namespace headrace {
namespace {

void requireFreeProcessChannel(const Client& client, const Channel& channel) {
  if (channel.kind == ChannelKind::GroupQueue || !isProcessChannel(channel.name)) return;
  const std::string_view owner = ownerOf(channel.name);
  if (!owner.empty() && owner != client.identity.name) {
    throw Refusal(Code::SubscriptionRefused,
                  "Process channel " + inQuotes(channel.name) +
                      " belongs to another client. Make your own with newChannel().");
  }
  if (channel.subscriber_count > 0) {
    throw Refusal(Code::SubscriptionRefused,
                  "Process channel " + inQuotes(channel.name) +
                      " already has its one subscriber. To share work, use a name without `!`.");
  }
}

void deactivate(Core& core, Subscription& subscription) {
  if (!subscription.active) return;
  Channel& channel = subscription.channel;
  subscription.active = false;
  --channel.subscriber_count;
  returnReserved(core, subscription);
  removeFromRotation(subscription);
  core.timers.cancel(subscription);
  if (channel.kind == ChannelKind::RequestQueue)
    core.notifyInterest({InterestKind::Service, channel.name, false});
  if (channel.kind == ChannelKind::GroupQueue) leaveAllGroups(core, channel);
}

// A loose span reached the application, or may have, and was not acknowledged.
void fail(Core& core, const Subscription& subscription, Span& span, std::string_view error,
          std::optional<Millis> delay_ms) {
  if (!subscription.acknowledges) return finish(core, span, Fate::Dropped);
  retry(core, span, error, delay_ms);
}

// A loose span never reached the application.
void giveBack(Core& core, Span& span) {
  --span.deliveries;
  if (span.call != 0 && !requestReturned(core, span)) return finish(core, span, Fate::Dropped);
  requeue(core, span);
  storeChange(core, span);
}

// Makes a held span start at `number`, by giving what precedes it a span of its own.
void splitAt(Core& core, Span& span, std::uint64_t number) {
  if (number <= span.number) return;
  const Millis due = core.timers.dueOf(span);
  Span& front = core.pool.split(span, measure(span, number - span.number));
  span.holder->held.insert(front);
  core.timers.set(front, due);
}

// Calls `visit` with spans that cover exactly what is still held of a range of numbers.
template <typename Visit>
void forEachHeld(Core& core, Subscription& subscription, std::uint64_t first, std::uint64_t end,
                 Visit visit) {
  Span* next = subscription.held.firstFrom(first);
  while (next && next->number < end) {
    Span* span = next;
    next = subscription.held.next(*span);
    splitAt(core, *span, first);
    if (span->number + span->count > end) {
      splitAt(core, *span, end);
      span = span->in_queue.previous;
    }
    visit(*span);
  }
}

void remove(Core& core, Subscription& subscription) {
  Channel& channel = subscription.channel;
  channel.subscriptions.remove(subscription);
  --core.counters.subscriptions;
  subscription.client.subscriptions.erase(SubscriptionId{subscription.id});
  if (channel.kind == ChannelKind::GroupQueue) {
    finishAll(core, channel.queue, Fate::Dropped);
    finishAll(core, channel.delayed, Fate::Dropped);
  }
  touch(core, channel);
}

void apply(Core& core, const Subscription& subscription, Span& loose,
           const Settlement& settlement) {
  const std::string_view error = cutToBytes(settlement.error, kMaxErrorBytes);
  switch (settlement.outcome) {
    case Outcome::Consumed:
      return finish(core, loose, Fate::Consumed);
    case Outcome::Expired:
      --loose.deliveries;
      return expireLoose(core, loose);
    case Outcome::Retry: {
      loose.maybe_poison = Poison::None;
      const bool has_delay = settlement.has_delay || settlement.ms > 0;
      return fail(core, subscription, loose, error,
                  has_delay ? std::optional(settlement.ms) : std::nullopt);
    }
    default:
      if (!subscription.acknowledges) {
        requestUnreadable(core, loose);
        return finish(core, loose, Fate::Dropped);
      }
      if (settlement.outcome == Outcome::Final)
        return deadLetter(core, loose, FailureReason::Final, error);
      return deadLetter(core, loose, FailureReason::Unreadable,
                        "The worker could not decode the body.");
  }
}

}  // namespace

void subscribe(Core& core, Client& client, SubscriptionId id, std::string_view name,
               const SubscribeOptions& options) {
  if (client.subscriptions.contains(id)) throw Violation("a subscription id is already in use");
  if (core.counters.subscriptions >= core.config.max_subscriptions ||
      options.kind != ChannelKind::Queue || !core.channels.find(name)) {
    // A full broker still lets a consumer reach a channel that exists, since that frees memory.
    core.requireRoom(core.counters.subscriptions, core.config.max_subscriptions,
                     "maxSubscriptions");
  }
  Channel& channel = openChannel(core, name, options.kind);
  requireFreeProcessChannel(client, channel);
  if (options.kind == ChannelKind::GroupQueue) joinMatchingGroups(core, channel);

  Subscription& subscription =
      client.subscriptions.try_emplace(id, core.counters, client, id, channel).first->second;
  subscription.acknowledges = options.acknowledges;
  subscription.credit = options.credit;
  subscription.ttl_ms = options.ttl_ms;
  subscription.busy_at = options.busy_at;
  if (options.acknowledges) subscription.ack_timeout_ms = options.ack_timeout_ms;
  channel.subscriptions.pushBack(subscription);
  ++channel.subscriber_count;
  ++core.counters.subscriptions;
  if (channel.kind == ChannelKind::RequestQueue)
    core.notifyInterest({InterestKind::Service, name, true});
  renew(core, subscription);
}

Subscription* findSubscription(Client& client, SubscriptionId id) {
  const auto found = client.subscriptions.find(id);
  return found == client.subscriptions.end() ? nullptr : &found->second;
}

void setCredit(Core& core, Subscription& subscription, std::uint64_t credit) {
  subscription.credit = credit;
  if (credit <= subscription.next_number) removeFromRotation(subscription);
  addToRotation(core, subscription);
}

void renew(Core& core, Subscription& subscription) {
  if (!subscription.active) return;
  core.timers.set(subscription, after(core.now, subscription.ttl_ms));
  removeFromRotation(subscription);
  addToRotation(core, subscription);
}

void settle(Core& core, Subscription& subscription, const Settlement& settlement) {
  const std::uint64_t end = settlement.first + settlement.count;
  if (end > subscription.next_number) throw Violation("it settled a delivery that was never made");
  if (settlement.count == 0) return;
  forEachHeld(core, subscription, settlement.first, end, [&](Span& span) {
    if (settlement.outcome == Outcome::Extend) {
      if (subscription.ack_timeout_ms == kNever) return;
      const Millis extension = settlement.ms == 0 ? subscription.ack_timeout_ms : settlement.ms;
      core.timers.set(span, after(core.now, extension));
      return;
    }
    apply(core, subscription, detach(core, span, whole(span)), settlement);
  });
  afterSettling(core, subscription);
}

void unsubscribe(Core& core, Subscription& subscription, std::uint64_t unseen, Ending ending) {
  deactivate(core, subscription);
  forEachHeld(core, subscription, unseen, UINT64_MAX, [&](Span& span) {
    core.counters.returned += span.count;
    giveBack(core, detach(core, span, whole(span)));
  });
  while (ending != Ending::Linger && !subscription.held.empty()) {
    Span& held = *subscription.held.front();
    Span& span = detach(core, held, whole(held));
    if (ending == Ending::Died) {
      span.maybe_poison = std::max(span.maybe_poison, Poison::Worker);
      fail(core, subscription, span, "The worker died, or lost its connection.", std::nullopt);
    } else {
      span.maybe_poison = Poison::None;
      fail(core, subscription, span, "The worker stopped without acknowledging it.", 0);
    }
  }

  Channel& channel = subscription.channel;
  if (channel.kind == ChannelKind::RequestQueue && channel.subscriber_count == 0) {
    finishAll(core, channel.queue, Fate::Dropped);
  }
  subscription.lingering = true;
  afterSettling(core, subscription);
}

void returnReserved(Core& core, Subscription& subscription) {
  if (subscription.reserved.empty()) return;
  while (Span* span = subscription.reserved.front())
    giveBack(core, detach(core, *span, whole(*span)));
  resumeDeliveries(core, subscription.client);
}

void lapse(Core& core, Subscription& subscription) {
  deactivate(core, subscription);
  subscription.client.sink.lapsed(subscription.id);
}

void timeOut(Core& core, Span& span) {
  Subscription& subscription = *span.holder;
  span.maybe_poison = std::max(span.maybe_poison, Poison::Worker);
  const std::string error = "The worker timed out: it did not acknowledge within ackTimeoutMs (" +
                            std::to_string(subscription.ack_timeout_ms) + ").";
  retry(core, detach(core, span, whole(span)), error, std::nullopt);
  afterSettling(core, subscription);
}

void postpone(Core& core, Subscription& subscription, Millis ms) {
  core.timers.postpone(subscription, ms);
  if (subscription.ack_timeout_ms == kNever) return;
  for (Span& span : subscription.held) core.timers.postpone(span, ms);
}

void afterSettling(Core& core, Subscription& subscription) {
  if (subscription.lingering && subscription.held.empty()) {
    remove(core, subscription);
  } else {
    addToRotation(core, subscription);
  }
}

}  // namespace headrace
