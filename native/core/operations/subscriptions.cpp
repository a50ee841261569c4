#include "core/operations/subscriptions.h"

#include <algorithm>
#include <optional>

#include "core/operations/calls.h"
#include "core/operations/channels.h"
#include "core/operations/dispatch.h"
#include "core/operations/ended_attempts.h"
#include "core/operations/failures.h"
#include "core/operations/gates.h"
#include "core/operations/groups.h"
#include "core/operations/isolation.h"
#include "core/operations/moves.h"
#include "core/operations/reclaiming.h"
#include "core/operations/replacing.h"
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

// Its credit counts only once it has said that it fetches nothing ahead.
bool needsDemand(const Subscription& subscription) {
  return subscription.client.limits_prefetch && subscription.channel.isLimited();
}

// A loose span never reached the application.
void giveBack(Core& core, Span& span) {
  --span.deliveries;
  if (span.call != 0 && !requestReturned(core, span)) return finish(core, span, Fate::Dropped);
  requeue(core, span);
  storeChange(core, span);
}

void returnUnseen(Core& core, Span& loose) {
  core.counters.returned += loose.count;
  refundStarts(core, loose);
  if (!yieldToReplacement(core, loose)) giveBack(core, loose);
}

// Calls `visit` with spans that cover exactly what is still held of a range of numbers.
template <typename Visit>
void forEachHeld(Core& core, Subscription& subscription, std::uint64_t first, std::uint64_t end,
                 Visit visit) {
  Span* next = subscription.held.firstFrom(first);
  while (next && next->number < end) {
    Span* span = next;
    next = subscription.held.next(*span);
    const std::uint64_t from = std::max(first, span->number);
    const std::uint64_t to = std::min(end, span->number + span->count);
    if (to - from < span->count) {
      span = &carve(core, *span, static_cast<std::uint32_t>(from - span->number),
                    static_cast<std::uint32_t>(to - from));
    }
    visit(*span);
  }
}

void remove(Core& core, Subscription& subscription) {
  Channel& channel = subscription.channel;
  Client& client = subscription.client;
  channel.subscriptions.remove(subscription);
  core.timers.cancel(subscription);
  client.subscriptions.erase(SubscriptionId{subscription.id});
  if (channel.kind == ChannelKind::GroupQueue) finishWaiting(core, channel, Fate::Dropped);
  touch(core, channel);
  if (isAbsent(client)) return removeIfUnused(core, client);
  --core.counters.subscriptions;
}

Subscription& add(Core& core, Client& client, SubscriptionId id, Channel& channel) {
  Subscription& subscription =
      client.subscriptions.try_emplace(id, core.counters, client, id, channel).first->second;
  channel.subscriptions.pushBack(subscription);
  if (!isAbsent(client)) ++core.counters.subscriptions;
  return subscription;
}

void failAtTimeout(Core& core, const Subscription& subscription, Span& loose) {
  const std::string error = "The worker timed out: it did not acknowledge within ackTimeoutMs (" +
                            std::to_string(subscription.ack_timeout_ms) + ").";
  endAttempts(core, subscription, loose, {.error = error, .deliveries = loose.deliveries});
}

void apply(Core& core, const Subscription& subscription, Span& loose,
           const Settlement& settlement) {
  const Outcome outcome = settlement.outcome;
  if (outcome == Outcome::Unseen) return applyOutcome(core, loose, settlement);
  if (!subscription.acknowledges && outcome != Outcome::Consumed && outcome != Outcome::Expired) {
    if (outcome == Outcome::Unreadable || outcome == Outcome::Final) requestUnreadable(core, loose);
    return finish(core, loose, Fate::Dropped);
  }
  if (outcome != Outcome::TimedOut) return applyOutcome(core, loose, settlement);
  loose.maybe_poison = Poison::None;
  failAtTimeout(core, subscription, loose);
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

  Subscription& subscription = add(core, client, id, channel);
  subscription.acknowledges = options.acknowledges;
  subscription.credit = needsDemand(subscription) ? 0 : options.credit;
  if (needsDemand(subscription)) {
    client.sink.limitPrefetch(id, PrefetchLimit::OnDemand);
  } else if (client.limits_prefetch && channel.has_priorities) {
    client.sink.limitPrefetch(id, PrefetchLimit::Brief);
  }
  subscription.ttl_ms = options.ttl_ms;
  subscription.busy_at = options.busy_at;
  if (options.acknowledges) subscription.ack_timeout_ms = options.ack_timeout_ms;
  ++channel.subscriber_count;
  if (channel.kind == ChannelKind::RequestQueue)
    core.notifyInterest({InterestKind::Service, name, true});
  renew(core, subscription);
}

Subscription& addLingering(Core& core, Client& client, SubscriptionId id, Channel& channel) {
  Subscription& subscription = add(core, client, id, channel);
  subscription.active = false;
  subscription.lingering = true;
  return subscription;
}

Subscription* findSubscription(Core& core, const SubscriptionKey& key) {
  const auto client = core.clients.find(key.first);
  return client == core.clients.end() ? nullptr : findSubscription(client->second, key.second);
}

Subscription* findSubscription(Client& client, SubscriptionId id) {
  const auto found = client.subscriptions.find(id);
  return found == client.subscriptions.end() ? nullptr : &found->second;
}

void setCredit(Core& core, Subscription& subscription, std::uint64_t credit, bool is_demand) {
  if (!is_demand && needsDemand(subscription)) return;
  subscription.credit = credit;
  if (credit <= subscription.next_number) removeFromRotation(subscription);
  addToRotation(core, subscription);
}

void limitPrefetch(const Channel& channel, PrefetchLimit limit) {
  for (const Subscription& subscription : channel.subscriptions) {
    if (subscription.active && subscription.client.limits_prefetch)
      subscription.client.sink.limitPrefetch(subscription.id, limit);
  }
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
      core.timers.set(span, timeoutFromNow(core, subscription, extension));
      return;
    }
    apply(core, subscription, detach(core, span, whole(span)), settlement);
  });
  afterSettling(core, subscription);
}

void applyOutcome(Core& core, Span& span, const Settlement& settlement) {
  const std::string_view error = cutToBytes(settlement.error, kMaxErrorBytes);
  switch (settlement.outcome) {
    case Outcome::Consumed:
      return finish(core, span, Fate::Consumed);
    case Outcome::Expired:
      --span.deliveries;
      refundStarts(core, span);
      return expireLoose(core, span);
    case Outcome::Retry: {
      span.maybe_poison = Poison::None;
      const bool has_delay = settlement.has_delay || settlement.ms > 0;
      retry(core, span, error, has_delay ? std::optional(settlement.ms) : std::nullopt);
      return;
    }
    case Outcome::Defer:
      return defer(core, span, settlement.ms);
    case Outcome::Unseen:
      return returnUnseen(core, span);
    case Outcome::Final:
      deadLetter(core, span, FailureReason::Final, error);
      return;
    default:
      deadLetter(core, span, FailureReason::Unreadable, "The worker could not decode the body.");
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

void failAtDeath(Core& core, Subscription& subscription, const Suspects& suspects) {
  while (Span* held = subscription.acknowledges ? subscription.held.front() : nullptr) {
    Span& span = detach(core, *held, whole(*held));
    const std::uint32_t deliveries = span.deliveries - (isBystander(span, suspects) ? 1 : 0);
    span.maybe_poison = std::max(span.maybe_poison, Poison::Worker);
    endAttempts(core, subscription, span,
                {.error = "The worker died, or lost its connection.",
                 .deliveries = deliveries,
                 .is_reclaimable = true});
  }
}

void unsubscribe(Core& core, Subscription& subscription, std::uint64_t unseen, Ending ending) {
  // It gave back what was unseen when it began to linger. The rest are jobs that `close` cut short,
  // which keep their attempts but have started, and so get no refund.
  const bool have_started = subscription.lingering && ending != Ending::Linger;
  deactivate(core, subscription);
  forEachHeld(core, subscription, unseen, UINT64_MAX, [&](Span& span) {
    if (have_started) span.started_at = kNever;
    returnUnseen(core, detach(core, span, whole(span)));
  });
  while (ending != Ending::Linger && !subscription.held.empty()) {
    Span& held = *subscription.held.front();
    Span& span = detach(core, held, whole(held));
    span.maybe_poison = Poison::None;
    if (subscription.acknowledges) {
      retry(core, span, "The worker stopped without acknowledging it.", 0);
    } else {
      finish(core, span, Fate::Dropped);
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
  subscription.committed_end = subscription.committing_end = subscription.next_number;
  if (subscription.active && subscription.client.can_return) {
    // The disk may have these numbers, so they must never stand for other messages.
    const std::uint64_t first = subscription.next_number;
    subscription.next_number += subscription.reserved_count;
    subscription.client.sink.revoked(subscription.id, {first, subscription.next_number},
                                     RevokeReason::Removed);
  }
  while (Span* span = subscription.reserved.front()) {
    refundStarts(core, detach(core, *span, whole(*span)));
    giveBack(core, *span);
  }
  resumeDeliveries(core, subscription.client);
}

void lapse(Core& core, Subscription& subscription) {
  deactivate(core, subscription);
  subscription.client.sink.lapsed(subscription.id);
}

void timeOut(Core& core, Span& span) {
  Subscription& subscription = *span.holder;
  subscription.client.sink.revoked(subscription.id, {span.number, span.number + span.count},
                                   RevokeReason::TimedOut);
  detach(core, span, whole(span));
  // It may have blocked its worker for good.
  span.maybe_poison = std::max(span.maybe_poison, Poison::Worker);
  failAtTimeout(core, subscription, span);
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
