#include "core/operations/turns.h"

#include <algorithm>
#include <deque>

#include "core/operations/gates.h"

namespace headrace {
namespace {

Limit laneLimitOn(const LaneQueue& queue) {
  const Lane* lane = queue.lane;
  if (!lane || !lane->limits.any() || queue.queued_count == 0) return Limit::None;
  if (roomInRate(*lane) == 0) return Limit::LaneRate;
  const bool is_open =
      roomInConcurrency(*lane) > 0 && queue.spans.front()->state == SpanState::Queued;
  return is_open ? Limit::None : Limit::LaneConcurrency;
}

void uncount(LaneIndex& index, const LaneQueue& queue) {
  index.startable_count -= queue.startable_count;
  if (queue.limit == Limit::LaneRate) index.held_back_by_rate -= queue.queued_count;
  if (queue.limit == Limit::LaneConcurrency) index.held_back_by_concurrency -= queue.queued_count;
}

void count(LaneIndex& index, const LaneQueue& queue) {
  index.startable_count += queue.startable_count;
  if (queue.limit == Limit::LaneRate) index.held_back_by_rate += queue.queued_count;
  if (queue.limit == Limit::LaneConcurrency) index.held_back_by_concurrency += queue.queued_count;
}

std::size_t rankOf(const LaneQueue& queue) {
  return static_cast<std::size_t>(kMaxPriority - queue.priority);
}

// A queue has a place in the turns just while it has a message to start.
void setQueued(LaneIndex& index, LaneQueue& queue, std::uint32_t queued_count) {
  uncount(index, queue);
  queue.queued_count = queued_count;
  queue.limit = laneLimitOn(queue);
  const std::uint64_t room =
      queue.lane && queue.lane->limits.any() ? roomIn(*queue.lane) : UINT32_MAX;
  queue.startable_count =
      queue.limit == Limit::None
          ? static_cast<std::uint32_t>(std::min<std::uint64_t>(queued_count, room))
          : 0;
  count(index, queue);
  if ((queue.startable_count > 0) == queue.in_turns.linked()) return;

  const std::size_t priority = rankOf(queue);
  LaneIndex::Turns& turns = index.turns[priority];
  if (queue.in_turns.linked()) {
    turns.remove(queue);
    if (turns.empty()) index.waiting_priorities &= ~(1U << priority);
  } else {
    turns.pushBack(queue);
    index.waiting_priorities |= 1U << priority;
  }
}

}  // namespace

void restoreTurn(LaneIndex& index, LaneQueue& queue) {
  if (queue.in_turns.linked()) index.turns[rankOf(queue)].rotateTo(queue);
}

std::uint32_t takeTurn(LaneIndex& index) {
  LaneIndex::Turns& turns = index.turns[firstWaitingPriority(index)];
  ++index.turns_taken;
  if (turns.size() == 1) return turns.front()->startable_count;
  turns.rotate();
  return 1;
}

void forEachUpcoming(const LaneIndex& index, const std::function<bool(const Span&)>& visit) {
  std::deque<const Span*> later;
  const auto visit_and_keep_next = [&](const Span& span) {
    if (const Span* next = queueOf(span).spans.next(span)) later.push_back(next);
    return visit(span);
  };
  for (const LaneIndex::Turns& turns : index.turns) {
    for (const LaneQueue& queue : turns) {
      if (!visit_and_keep_next(*queue.spans.front())) return;
    }
    for (; !later.empty(); later.pop_front()) {
      if (!visit_and_keep_next(*later.front())) return;
    }
  }
}

void addToTurns(Span& span) {
  const bool is_queued = span.state == SpanState::Queued;
  // A message that was sent with a delay gets its place when it is due.
  if (!is_queued && (span.scheduled || !keepsOrder(span))) return;
  LaneQueue& queue = queueOf(span);
  queue.spans.insert(span);
  setQueued(*span.channel->lane_index, queue, queue.queued_count + (is_queued ? span.count : 0));
}

void growInTurns(const Span& span, std::uint32_t count) {
  LaneQueue& queue = queueOf(span);
  setQueued(*span.channel->lane_index, queue, queue.queued_count + count);
}

void removeFromTurns(Span& span, std::uint32_t count) {
  LaneQueue& queue = queueOf(span);
  if (count == span.count) queue.spans.remove(span);
  setQueued(*span.channel->lane_index, queue,
            queue.queued_count - (span.state == SpanState::Queued ? count : 0));
}

void reviewTurn(Channel& channel, LaneQueue& queue) {
  setQueued(*channel.lane_index, queue, queue.queued_count);
}

Limit limitOn(const Span& span) {
  if (span.state != SpanState::Queued) return Limit::None;
  const Limit limit = limitOn(*span.channel);
  return limit == Limit::None && span.lane_queue ? span.lane_queue->limit : limit;
}

}  // namespace headrace
