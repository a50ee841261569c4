#pragma once

#include <bit>
#include <cstddef>
#include <cstdint>
#include <functional>

#include "core/model/model.h"

// Which of a channel's messages starts next. The highest priority goes first, and within it the
// lanes take turns of one message. Those that change the turns need a LaneIndex.
namespace headrace {

// The index of the highest priority that has a message to start. There must be one.
inline std::size_t firstWaitingPriority(const LaneIndex& index) {
  return static_cast<std::size_t>(std::countr_zero(index.waiting_priorities));
}

// Null if its lanes let none start. It leaves the channel's own limits to the caller.
inline Span* nextToStart(const Channel& channel) {
  const LaneIndex* index = channel.lane_index.get();
  if (!index) return channel.queue.front();
  if (index->waiting_priorities == 0) return nullptr;
  return index->turns[firstWaitingPriority(*index)].front()->spans.front();
}
// A restart puts lanes in the order of their oldest messages, and must be told of this span, or it
// would favour the same lanes each time. Null if the next to start is the oldest anyway.
inline const Span* turnToStore(const Channel& channel) {
  const Span* next = channel.lane_index ? nextToStart(channel) : nullptr;
  return next == channel.queue.front() ? nullptr : next;
}
// Makes the turns go on from a queue, if it has a message to start.
void restoreTurn(LaneIndex& index, LaneQueue& queue);
// Sends the lane of the next span to the back. Returns how many of its messages may start.
std::uint32_t takeTurn(LaneIndex& index);
// Calls `visit` with the queued spans in about the order of their turns, while it returns true.
void forEachUpcoming(const LaneIndex& index, const std::function<bool(const Span&)>& visit);

// A span has come into one of its channel's waiting lists.
void addToTurns(Span& span);
// A queued span has taken in this many more messages.
void growInTurns(const Span& span, std::uint32_t count);
// This many of a span's first messages are leaving their list.
void removeFromTurns(Span& span, std::uint32_t count);
// The list of a span that has a place in the turns.
inline LaneQueue& queueOf(const Span& span) {
  return span.lane_queue ? *span.lane_queue : span.channel->lane_index->plain;
}
// The room of the queue's lane may have changed.
void reviewTurn(Channel& channel, LaneQueue& queue);

// What keeps the span from starting, if it is queued.
Limit limitOn(const Span& span);

}  // namespace headrace
