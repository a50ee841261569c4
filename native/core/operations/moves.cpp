#include "core/operations/moves.h"

#include <algorithm>
#include <cassert>
#include <utility>

#include "core/operations/calls.h"
#include "core/operations/channels.h"
#include "core/operations/durability.h"
#include "core/operations/gates.h"
#include "core/operations/isolation.h"
#include "core/operations/keys.h"
#include "core/operations/lanes.h"
#include "core/operations/paging.h"
#include "core/operations/replacing.h"
#include "core/operations/room.h"
#include "core/operations/storing.h"
#include "core/operations/subscriptions.h"
#include "core/operations/turns.h"

namespace headrace {
namespace {

// A span that has just been listed takes in the one after it, and joins the one before.
void mergeDelayed(Core& core, Span& span) {
  SpanQueue& delayed = span.channel->delayed;
  const auto merge = [&](Span* first, Span* second) {
    if (!first || !second || !canMerge(*first, *second)) return;
    if (!first->scheduled && core.timers.dueOf(*first) != core.timers.dueOf(*second)) return;
    delayed.remove(*second);
    if (second->in_lane_queue.linked()) removeFromTurns(*second, second->count);
    core.timers.cancel(*second);
    core.pool.absorb(*first, *second);
  };
  merge(&span, delayed.next(span));
  if (&span != delayed.front()) merge(span.in_queue.previous, &span);
}

// Calls `use` with the list that a span's state names.
template <typename Use>
void withListOf(const Span& span, Use use) {
  switch (span.state) {
    case SpanState::Storing:
      return use(span.channel->storing);
    case SpanState::Queued:
      return use(span.channel->queue);
    case SpanState::Delayed:
      return use(span.channel->delayed);
    case SpanState::Withheld:
      return use(span.channel->withheld);
    case SpanState::Reserved:
      return use(span.holder->reserved);
    default:
      return use(span.holder->held);
  }
}

// A split can make the first message of a span a later one.
void retime(Core& core, Span& span) {
  if (span.state == SpanState::Queued) core.timers.set(span, span.expiry());
  if (span.scheduled && span.state != SpanState::Storing) setTimer(core, span, span.accepted_at);
}

// Returns the span of the first messages.
Span& splitInPlace(Core& core, Span& span, std::uint32_t count) {
  const Millis due = core.timers.dueOf(span);
  Span& front =
      core.pool.split(span, span.keys ? measureByKeys(span, count) : measure(span, count));
  withListOf(front, [&](auto& list) { list.insert(front); });
  if (span.in_lane_queue.linked()) queueOf(span).spans.insert(front);
  setTimer(core, front, due);
  retime(core, span);
  return front;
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
    if (span.maybe_poison != Poison::None) uncountSuspects(core, span, part.count);
    if (isGated(span)) uncountRunning(core, span, part.count);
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
  } else if (span.state == SpanState::Withheld) {
    core.counters.queued -= part.count;
  } else {
    channel.storing_count -= part.count;
    core.counters.waiting -= part.count;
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
  if (span.keys) releaseKeys(core, span, fate);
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

// All of its messages count as having come at this time.
void restamp(Span& span, Millis accepted_at) {
  span.accepted_at = accepted_at;
  span.has_true_stamps = false;
  span.spread_ms = 0;
}

// A message whose key is shared keeps a span of its own, since it may replace or be replaced. A
// replacement also asks whether the message was ever held.
bool canMergeKeys(const Span& span, const Span& next) {
  if (!span.keys || span.keys != next.keys) return span.keys == next.keys;
  return span.first_key + span.count == next.first_key && span.was_held == next.was_held &&
         (span.keys->shared & (keySetOf(span) | keySetOf(next))) == 0;
}

// For a span that has just been put in the waiting list that `state` names.
void startWaiting(Span& span, SpanState state) {
  span.state = state;
  span.started_at = kNever;
  if (span.channel->lane_index) addToTurns(span);
}

[[maybe_unused]] bool isLoose(const Span& span) {
  return span.state == SpanState::Loose && span.count > 0 && !span.holder &&
         !span.in_queue.linked() && !span.in_lane_queue.linked() &&
         span.heap_index == Timer::kUnset;
}

}  // namespace

bool canMerge(const Span& span, const Span& next) {
  return span.position + span.count == next.position && span.ttl_ms == next.ttl_ms &&
         span.deliveries == next.deliveries && span.maybe_poison == next.maybe_poison &&
         span.due_shift == next.due_shift && span.scheduled == next.scheduled &&
         span.lane_queue == next.lane_queue && span.details == next.details && span.call == 0 &&
         next.call == 0 && canMergeKeys(span, next) && span.isStored() == next.isStored() &&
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
  } else if (span.replacement == Replacement::Behind) {
    withhold(core, span, kNever);
  } else if (tail && canMerge(*tail, span)) {
    core.pool.absorb(*tail, span);
    if (channel.lane_index) growInTurns(*tail, count);
    channel.queued_count += count;
    core.counters.queued += count;
  } else {
    requeue(core, span);
  }
  dropOldest(core, channel);
}

bool accept(Core& core, Span& span) {
  core.counters.accepted += span.count;
  const bool has_replaced = span.replacement == Replacement::Pending && replaceOthers(core, span);
  enqueue(core, span);
  return has_replaced;
}

bool acceptSent(Core& core, Channel& channel, Span& span, Millis ttl_ms) {
  append(core, channel, span, ttl_ms);
  if (!channel.rule.is_durable) return accept(core, span);
  acceptOnceStored(core, span);
  return false;
}

void moveTo(Core& core, Span& span, Channel& target, Millis ttl_ms,
            std::shared_ptr<const Details> details) {
  assert(isLoose(span));
  NewKeys keys = span.keys ? copyKeys(core, span, target) : NewKeys{};
  leave(core, span, Fate::Moved);
  if (span.lane_queue) joinLane(core, target, span, laneOf(span));
  if (keys.page) {
    giveKeys(span, keys);
    indexKeys(core, span);
  }
  span.details = std::move(details);
  span.due_shift = span.deliveries = 0;
  span.maybe_poison = Poison::None;
  span.replacement = Replacement::None;
  if (!span.scheduled) {
    // Spans that come in the same second can then be merged.
    restamp(span, core.now - (core.isShortOfMemory() && ttl_ms == kNever ? core.now % 1000 : 0));
  }
  putAtEnd(core, span, target, ttl_ms);
}

void schedule(Span& span, Millis due) {
  restamp(span, due);
  span.scheduled = true;
}

void becomeDue(Core& core, Span& span) {
  assert(isLoose(span));
  takeOut(core, span);
  span.scheduled = false;
  span.due_shift = span.channel->next_position - span.position;
  putAtEnd(core, span, *span.channel, span.ttl_ms);
}

void requeue(Core& core, Span& span) {
  assert(isLoose(span));
  Channel& channel = *span.channel;
  channel.queue.insert(span);
  startWaiting(span, SpanState::Queued);
  channel.queued_count += span.count;
  core.counters.queued += span.count;
  core.timers.set(span, span.expiry());
  touch(core, channel);
}

void delay(Core& core, Span& span, Millis until) {
  assert(isLoose(span));
  span.channel->delayed.insert(span);
  startWaiting(span, SpanState::Delayed);
  span.channel->delayed_count += span.count;
  core.counters.delayed += span.count;
  core.counters.queued += span.count;
  setTimer(core, span, std::min(until, span.expiry()));
  mergeDelayed(core, span);
}

void withhold(Core& core, Span& span, Millis until) {
  assert(isLoose(span));
  span.channel->withheld.insert(span);
  startWaiting(span, SpanState::Withheld);
  core.counters.queued += span.count;
  setTimer(core, span, until);
}

void hold(Core& core, Span& span, Subscription& subscription, SpanState state) {
  assert(isLoose(span));
  assert(span.channel == &subscription.channel && span.deliveries > 0);
  span.state = state;
  span.holder = &subscription;
  span.was_held = true;
  subscription.held_count += span.count;
  subscription.client.held_count += span.count;
  subscription.held_bytes += span.bytes;
  span.channel->in_flight_count += span.count;
  core.counters.in_flight += span.count;
  if (span.maybe_poison != Poison::None) countSuspects(core, span);
  if (isGated(span)) countRunning(core, span);
  if (state == SpanState::Reserved) {
    span.number = subscription.next_number + subscription.reserved_count;
    subscription.reserved.insert(span);
    subscription.reserved_count += span.count;
    subscription.client.reserved_bytes += storedBytes(whole(span));
  } else {
    span.number = subscription.next_number;
    subscription.next_number += span.count;
    subscription.held.insert(span);
    core.timers.set(span, timeoutFromNow(core, subscription, subscription.ack_timeout_ms));
  }
}

Span* firstWaitingFrom(const Channel& channel, std::uint64_t position) {
  Span* first = nullptr;
  for (const SpanQueue* waiting : channel.waitingLists()) {
    Span* span = waiting->firstFrom(position);
    if (span && (!first || span->position < first->position)) first = span;
  }
  return first;
}

Span& carve(Core& core, Span& span, std::uint32_t skipped, std::uint32_t count) {
  if (skipped > 0) splitInPlace(core, span, skipped);
  return count < span.count ? splitInPlace(core, span, count) : span;
}

Span& carve(Core& core, KeyRef key) { return carve(core, key.span(), key.indexInSpan(), 1); }

Span& detach(Core& core, Span& span, Portion prefix) {
  assert(span.in_queue.linked() && prefix.count > 0 && prefix.count <= span.count);
  uncount(core, span, prefix);
  if (span.in_lane_queue.linked()) removeFromTurns(span, prefix.count);
  Span* taken = &span;
  if (prefix.count == span.count) {
    withListOf(span, [&](auto& list) { list.remove(span); });
    core.timers.cancel(span);
  } else {
    taken = &core.pool.split(span, prefix);
    retime(core, span);
  }
  taken->state = SpanState::Loose;
  taken->holder = nullptr;
  return *taken;
}

void finish(Core& core, Span& span, Fate fate) {
  assert(isLoose(span));
  leave(core, span, fate);
  unstore(core, span);
  if (span.lane_queue) leaveLane(core, span);
  core.pool.release(span);
}

}  // namespace headrace
