#include "core/subscriptions.h"

#include <algorithm>

#include "core/calls.h"
#include "core/channels.h"
#include "core/dispatch.h"
#include "core/groups.h"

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
  removeFromRotation(subscription);
  core.timers.cancel(subscription);
  if (channel.kind == ChannelKind::RequestQueue)
    core.notifyInterest({InterestKind::Service, channel.name, false});
  if (channel.kind == ChannelKind::GroupQueue) leaveAllGroups(core, channel);
}

// Moves as much of a loose span as fits to the rule's dead-letter channel, and drops the rest.
void deadLetter(Core& core, Span& span) {
  Channel& source = *span.channel;
  Channel* target = nullptr;
  try {
    // A channel that is its own dead-letter channel would retry for ever.
    if (!source.rule.dead_letter.empty() && source.rule.dead_letter != source.name) {
      target = &openChannel(core, source.rule.dead_letter);
    }
  } catch (const Refusal&) {
    target = nullptr;
  }

  RecordCursor cursor(span);
  std::uint32_t moved = 0;
  for (std::uint32_t index = 0; target && index < span.count; ++index, cursor.advance()) {
    const std::uint32_t length = cursor.header().length;
    const Room room = roomIn(*target);
    if (room.count == 0 || room.bytes < sizeOf(length)) continue;
    Messages message{{&length, 1}, {cursor.body(), sizeOf(length)}};
    enqueue(core, *target, core.store.write(target->appender, message, core.now), 0);
    ++moved;
  }
  finish(core, span, &Counters::dropped);
  core.counters.dropped -= moved;
  core.counters.dead_lettered += moved;
}

// A loose span reached the application, or may have, and was not acknowledged.
void retry(Core& core, const Subscription& subscription, Span& span, Millis delay_ms) {
  if (!subscription.acknowledges) {
    finish(core, span, &Counters::dropped);
  } else if (span.deliveries >= span.channel->rule.max_deliveries) {
    deadLetter(core, span);
  } else if (delay_ms > 0) {
    delay(core, span, after(core.now, delay_ms));
  } else {
    requeue(core, span);
  }
}

// Makes a held span start at `number`, by giving what precedes it a span of its own.
void splitAt(Core& core, Span& span, std::uint64_t number) {
  if (number <= span.number) return;
  const Millis due = core.timers.dueOf(span);
  Span& front = core.store.split(span, measure(span, number - span.number));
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
    finishAll(core, channel.queue, &Counters::dropped);
    finishAll(core, channel.delayed, &Counters::dropped);
  }
  touch(core, channel);
}

Counter fateOf(Outcome outcome) {
  if (outcome == Outcome::Consumed) return &Counters::consumed;
  return outcome == Outcome::Expired ? &Counters::expired : &Counters::dropped;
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
    Span& loose = detach(core, span, whole(span));
    if (settlement.outcome == Outcome::Retry) {
      loose.maybe_poison = false;
      retry(core, subscription, loose, settlement.ms);
    } else if (settlement.outcome == Outcome::Unreadable && subscription.acknowledges) {
      deadLetter(core, loose);
    } else {
      if (settlement.outcome == Outcome::Unreadable) requestUnreadable(core, loose);
      finish(core, loose, fateOf(settlement.outcome));
    }
  });
  afterSettling(core, subscription);
}

void unsubscribe(Core& core, Subscription& subscription, std::uint64_t unseen, Ending ending) {
  deactivate(core, subscription);
  forEachHeld(core, subscription, unseen, UINT64_MAX, [&](Span& span) {
    Span& loose = detach(core, span, whole(span));
    --loose.deliveries;
    core.counters.returned += loose.count;
    if (loose.call != 0 && !requestReturned(core, loose)) {
      finish(core, loose, &Counters::dropped);
    } else {
      requeue(core, loose);
    }
  });
  while (ending != Ending::Linger && !subscription.held.empty()) {
    Span& span = *subscription.held.front();
    span.maybe_poison = ending == Ending::Died;
    retry(core, subscription, detach(core, span, whole(span)), 0);
  }

  Channel& channel = subscription.channel;
  if (channel.kind == ChannelKind::RequestQueue && channel.subscriber_count == 0) {
    finishAll(core, channel.queue, &Counters::dropped);
  }
  subscription.lingering = true;
  afterSettling(core, subscription);
}

void lapse(Core& core, Subscription& subscription) {
  deactivate(core, subscription);
  subscription.client.sink.lapsed(subscription.id);
}

void timeOut(Core& core, Span& span) {
  Subscription& subscription = *span.holder;
  span.maybe_poison = true;
  retry(core, subscription, detach(core, span, whole(span)), 0);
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
