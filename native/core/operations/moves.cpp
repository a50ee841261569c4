#include "core/operations/moves.h"

#include <algorithm>
#include <cassert>
#include <utility>

#include "core/operations/calls.h"
#include "core/operations/channels.h"
#include "core/operations/durability.h"
#include "core/operations/keys.h"
#include "core/operations/paging.h"
#include "core/operations/room.h"
#include "core/operations/storing.h"

namespace headrace {
namespace {

// A span that has just been listed takes in the one after it, and joins the one before.
void mergeDelayed(Core& core, Span& span) {
  SpanQueue& delayed = span.channel->delayed;
  const auto merge = [&](Span* first, Span* second) {
    if (!first || !second || !canMerge(*first, *second)) return;
    if (!first->scheduled && core.timers.dueOf(*first) != core.timers.dueOf(*second)) return;
    delayed.remove(*second);
    core.timers.cancel(*second);
    core.pool.absorb(*first, *second);
  };
  merge(&span, delayed.next(span));
  if (&span != delayed.front()) merge(span.in_queue.previous, &span);
}

void unlist(Span& span) {
  switch (span.state) {
    case SpanState::Storing:
      return span.channel->storing.remove(span);
    case SpanState::Queued:
      return span.channel->queue.remove(span);
    case SpanState::Delayed:
      return span.channel->delayed.remove(span);
    case SpanState::Reserved:
      return span.holder->reserved.remove(span);
    default:
      return span.holder->held.remove(span);
  }
}

// Takes a part of the span out of the counts of its state.
void uncount(Core& core, const Span& span, Portion part) {
  Channel& channel = *span.channel;
  if (span.holder) {
    span.holder->held_count -= part.count;
    span.holder->client.held_count -= part.count;
    span.holder->held_bytes -= part.bytes;
    channel.in_flight_count -= part.count;
    core.counters.in_flight -= part.count;
    if (span.state != SpanState::Reserved) return;
    span.holder->reserved_count -= part.count;
    span.holder->client.reserved_bytes -= storedBytes(part);
  } else if (span.state == SpanState::Queued) {
    channel.queued_count -= part.count;
    core.counters.queued -= part.count;
  } else if (span.state == SpanState::Delayed) {
    channel.delayed_count -= part.count;
    core.counters.queued -= part.count;
    core.counters.delayed -= part.count;
  } else {
    channel.storing_count -= part.count;
    core.counters.waiting -= part.count;
  }
}

void endIsolation(Core& core) {
  core.isolated_span = nullptr;
  for (const std::string& name : std::exchange(core.awaiting_isolation, {})) {
    if (Channel* channel = core.channels.find(name)) touch(core, *channel);
  }
}

void countFate(Counters& counters, Fate fate, std::uint32_t messages) {
  switch (fate) {
    case Fate::Consumed:
      counters.consumed += messages;
      return;
    case Fate::Expired:
      counters.expired += messages;
      return;
    case Fate::Dropped:
      counters.dropped += messages;
      return;
    case Fate::Purged:
      counters.purged += messages;
      return;
    case Fate::Refused:
      counters.refused += messages;
      return;
    case Fate::Moved:
      return;
  }
}

// A loose span gives up its place in the channel's order.
void takeOut(Core& core, Span& span) {
  Channel& channel = *span.channel;
  channel.count -= span.count;
  channel.bytes -= span.bytes;
  touch(core, channel);
}

// The one way out of a channel.
void leave(Core& core, Span& span, Fate fate) {
  takeOut(core, span);
  if (span.keyed) releaseKey(core, span);
  countFate(core.counters, fate, span.count);
  if (span.call != 0) requestEnded(core, span, fate);
}

void putAtEnd(Core& core, Span& span, Channel& channel, Millis ttl_ms) {
  append(core, channel, span, ttl_ms);
  if (channel.rule.is_durable) {
    store(core, span);
  } else {
    unstore(core, span);
  }
  enqueue(core, span);
}

[[maybe_unused]] bool isLoose(const Span& span) {
  return span.state == SpanState::Loose && span.count > 0 && !span.holder &&
         !span.in_queue.linked() && span.heap_index == Timer::kUnset;
}

}  // namespace

bool canMerge(const Span& span, const Span& next) {
  return span.position + span.count == next.position && span.ttl_ms == next.ttl_ms &&
         span.deliveries == next.deliveries && span.maybe_poison == next.maybe_poison &&
         span.scheduled == next.scheduled && span.details == next.details && span.call == 0 &&
         next.call == 0 && !span.keyed && !next.keyed && span.isStored() == next.isStored() &&
         ChunkPool::canAbsorb(span, next);
}

// The newest message stays even when deliveries fill the channel, since those cannot be recalled.
void dropOldest(Core& core, Channel& channel) {
  if (!channel.rule.drop_oldest || core.ignores_limits) return;
  const auto droppable = [&] { return channel.queued_count + channel.delayed_count; };
  channel.awaits_drop = false;
  while (isOverLimit(channel) && droppable() > 1) {
    const std::uint32_t excess =
        channel.count > channel.rule.capacity ? channel.count - channel.rule.capacity : 1;
    Span* head = channel.queue.front();
    Span* delayed = channel.delayed.front();
    if (!head || (delayed && delayed->position < head->position)) head = delayed;
    const std::uint32_t count = std::min(excess, droppable() - 1);
    if (count < head->count && !hasBodies(*head)) {
      channel.awaits_drop = true;
      return requestBodies(core, *head);
    }
    finish(core, detach(core, *head, measure(*head, count)), Fate::Dropped);
  }
}

void append(Core& core, Channel& channel, Span& span, Millis ttl_ms) {
  assert(isLoose(span));
  span.channel = &channel;
  span.ttl_ms = ttl_ms == 0 ? channel.rule.ttl_ms : ttl_ms;
  span.position = channel.next_position;
  channel.next_position += span.count;
  core.positions_used += span.count;
  channel.count += span.count;
  channel.bytes += span.bytes;
  touch(core, channel);
}

void enqueue(Core& core, Span& span) {
  assert(isLoose(span));
  Channel& channel = *span.channel;
  const std::uint32_t count = span.count;
  Span* tail = channel.queue.back();
  if (span.scheduled) {
    delay(core, span, span.accepted_at);
  } else if (tail && canMerge(*tail, span)) {
    core.pool.absorb(*tail, span);
    channel.queued_count += count;
    core.counters.queued += count;
  } else {
    requeue(core, span);
  }
  dropOldest(core, channel);
}

void accept(Core& core, Channel& channel, Span& span, Millis ttl_ms) {
  append(core, channel, span, ttl_ms);
  if (channel.rule.is_durable) return acceptOnceStored(core, span);
  core.counters.accepted += span.count;
  enqueue(core, span);
}

void moveTo(Core& core, Span& span, Channel& target, Millis ttl_ms,
            std::shared_ptr<const Details> details) {
  assert(isLoose(span));
  leave(core, span, Fate::Moved);
  span.details = std::move(details);
  // Spans that come in the same second can then be merged.
  span.accepted_at = core.now - (core.isShortOfMemory() && ttl_ms == kNever ? core.now % 1000 : 0);
  span.has_true_stamps = false;
  span.spread_ms = span.deliveries = 0;
  span.maybe_poison = Poison::None;
  span.scheduled = false;
  putAtEnd(core, span, target, ttl_ms);
}

void becomeDue(Core& core, Span& span) {
  assert(isLoose(span));
  takeOut(core, span);
  span.scheduled = false;
  putAtEnd(core, span, *span.channel, span.ttl_ms);
}

void requeue(Core& core, Span& span) {
  assert(isLoose(span));
  Channel& channel = *span.channel;
  channel.queue.insert(span);
  span.state = SpanState::Queued;
  channel.queued_count += span.count;
  core.counters.queued += span.count;
  core.timers.set(span, span.expiry());
  touch(core, channel);
}

void delay(Core& core, Span& span, Millis until) {
  assert(isLoose(span));
  span.channel->delayed.insert(span);
  span.state = SpanState::Delayed;
  span.channel->delayed_count += span.count;
  core.counters.delayed += span.count;
  core.counters.queued += span.count;
  setTimer(core, span, std::min(until, span.expiry()));
  mergeDelayed(core, span);
}

void hold(Core& core, Span& span, Subscription& subscription, SpanState state) {
  assert(isLoose(span));
  assert(span.channel == &subscription.channel && span.deliveries > 0);
  span.state = state;
  span.holder = &subscription;
  subscription.held_count += span.count;
  subscription.client.held_count += span.count;
  subscription.held_bytes += span.bytes;
  span.channel->in_flight_count += span.count;
  core.counters.in_flight += span.count;
  if (span.maybe_poison == Poison::Broker && subscription.isolated) core.isolated_span = &span;
  if (state == SpanState::Reserved) {
    span.number = core.transactions.next_reservation;
    core.transactions.next_reservation += span.count;
    subscription.reserved.insert(span);
    subscription.reserved_count += span.count;
    subscription.client.reserved_bytes += storedBytes(whole(span));
  } else {
    span.number = subscription.next_number;
    subscription.next_number += span.count;
    subscription.held.insert(span);
    core.timers.set(span, after(core.now, subscription.ack_timeout_ms));
  }
}

Span& detach(Core& core, Span& span, Portion prefix) {
  assert(span.in_queue.linked() && prefix.count > 0 && prefix.count <= span.count);
  uncount(core, span, prefix);
  if (&span == core.isolated_span) endIsolation(core);
  Span* taken = &span;
  if (prefix.count == span.count) {
    unlist(span);
    core.timers.cancel(span);
  } else {
    taken = &core.pool.split(span, prefix);
    if (span.state == SpanState::Queued) core.timers.set(span, span.expiry());
    if (span.scheduled) setTimer(core, span, span.accepted_at);
  }
  taken->state = SpanState::Loose;
  taken->holder = nullptr;
  return *taken;
}

void finish(Core& core, Span& span, Fate fate) {
  assert(isLoose(span));
  leave(core, span, fate);
  unstore(core, span);
  core.pool.release(span);
}

}  // namespace headrace
