#pragma once

#include <cstdint>
#include <memory>

#include "core/model/core.h"

// Every move of a span into and out of the lists of channels and subscriptions.
namespace headrace {

// Spans that come due together do so in their order, however often their timers were set.
inline void setTimer(Core& core, Span& span, Millis due) {
  core.timers.set(span, due, span.position);
}
// Whether two spans of a channel can be one.
bool canMerge(const Span& span, const Span& next);
// Brings a channel within its limits, if its rule says so.
void dropOldest(Core& core, Channel& channel);

// Makes a new span the channel's last, and leaves it loose. A `ttl_ms` of 0 means the rule's.
void append(Core& core, Channel& channel, Span& span, Millis ttl_ms);
// Queues a span that was just appended, or delays it if it is scheduled. It may be merged away.
void enqueue(Core& core, Span& span);
// Counts and queues a span that was just appended. Returns true if it has replaced another.
bool accept(Core& core, Span& span);
// Takes a span that a client has sent: appends it, and accepts it now or once it is stored.
bool acceptSent(Core& core, Channel& channel, Span& span, Millis ttl_ms);
// A loose span starts afresh at the end of a channel, and keeps its key, lane and schedule. If
// either channel is durable, that is one transaction.
void moveTo(Core& core, Span& span, Channel& target, Millis ttl_ms,
            std::shared_ptr<const Details> details);
// Makes a loose span one that was sent with a delay.
void schedule(Span& span, Millis due);
// The delay of a scheduled span has ended.
void becomeDue(Core& core, Span& span);
// Puts a loose span back at its place in the channel's order.
void requeue(Core& core, Span& span);
// It may be merged away.
void delay(Core& core, Span& span, Millis until);
// It is queued at `until`, or when `endWithholding` is called.
void withhold(Core& core, Span& span, Millis until);
// It changes no list, and so may run inside a walk.
inline void endWithholding(Core& core, Span& span) { setTimer(core, span, core.now); }
// `state` is Reserved or InFlight.
void hold(Core& core, Span& span, Subscription& subscription, SpanState state);

// The first span that no subscriber holds, of those that have messages at `position` or later.
Span* firstWaitingFrom(const Channel& channel, std::uint64_t position);
// Gives some of a listed span's messages a span of their own, and moves none. Returns that span.
Span& carve(Core& core, Span& span, std::uint32_t skipped, std::uint32_t count);
// The same for the message of a key. It needs no bodies.
Span& carve(Core& core, KeyRef key);
// Takes a prefix of the span, or all of it, out of wherever it is. The result is loose, and still
// counts against its channel.
Span& detach(Core& core, Span& span, Portion prefix);
// Ends a loose span. It may run inside a walk of any list of spans, and changes none.
void finish(Core& core, Span& span, Fate fate);
// Ends every span of a queue, and returns the number of messages.
template <typename Spans>
std::uint64_t finishAll(Core& core, Spans& spans, Fate fate) {
  std::uint64_t count = 0;
  while (Span* span = spans.front()) {
    count += span->count;
    finish(core, detach(core, *span, whole(*span)), fate);
  }
  return count;
}
inline std::uint64_t finishWaiting(Core& core, Channel& channel, Fate fate) {
  std::uint64_t count = 0;
  for (SpanQueue* waiting : channel.waitingLists()) count += finishAll(core, *waiting, fate);
  return count;
}

}  // namespace headrace
