#pragma once

#include <array>
#include <cstdint>
#include <forward_list>
#include <string>
#include <string_view>

#include "core/memory/ordered_spans.h"
#include "core/memory/recent_starts.h"
#include "core/model/sends.h"
#include "core/values/lanes.h"

// What decides how many of a channel's messages may start, and which. A plain channel has none.
namespace headrace {

// Counts the starts of a channel or a lane. Its timer is the expiry of its oldest recent start.
struct Gate : Timer, Entry {
  Gate(Counters& counters, Channel& own_channel, std::string_view lane_name,
       const StartLimits& own_limits, std::uint64_t bytes)
      : Timer(TimerKind::Gate),
        Entry(EntryKind::Gate),
        channel(own_channel),
        limits(own_limits),
        name(lane_name),
        charge(counters, bytes + kIndexedBytes + lane_name.size()) {}

  Channel& channel;
  const StartLimits& limits;
  // Of its lane.
  std::string name;
  // What subscribers hold, and the part of that which is not delivered yet.
  std::uint32_t running = 0;
  std::uint32_t reserved = 0;
  RecentStarts starts;
  MemoryCharge charge;
  bool is_paused = false;
};

// The messages of one lane and priority.
struct LaneQueue {
  LaneQueue(Lane* own_lane, int own_priority)
      : lane(own_lane), priority(static_cast<std::int8_t>(own_priority)) {}

  // Null for a channel's plain messages.
  Lane* lane;
  // Those that are queued. In a lane that keeps its order, also those that others must not pass.
  OrderedSpans<&Span::position, &Span::in_lane_queue> spans;
  Hook<LaneQueue> in_turns;
  // In any state. Plain messages are not counted.
  std::uint32_t count = 0;
  std::uint32_t queued_count = 0;
  // How many of those its lane lets start now and, if none, why.
  std::uint32_t startable_count = 0;
  Limit limit = Limit::None;
  std::int8_t priority;
};

// Messages that have a priority and no lane share one with an empty name and no limits.
struct Lane : Gate {
  Lane(Counters& counters, Channel& own_channel, std::string_view own_name,
       const StartLimits& own_limits)
      : Gate(counters, own_channel, own_name, own_limits, sizeof(Lane)) {}

  bool keepsOrder() const { return limits.concurrency == 1; }

  std::uint32_t slot = 0;
  std::uint64_t hash = 0;
  // What its capacity applies to.
  std::uint32_t count = 0;
  std::forward_list<LaneQueue> queues;
  // Only the first can be among its channel's.
  List<BlockedSend, &BlockedSend::in_lane> blocked_sends;
};

// A second index over a channel's queue, for as long as the channel has lanes.
struct LaneIndex {
  using Turns = List<LaneQueue, &LaneQueue::in_turns>;

  explicit LaneIndex(Counters& counters) : charge(counters, sizeof(LaneIndex)) {}

  // The queues that have a message to start, from the highest priority to the lowest, and a bit for
  // each of these lists that is not empty.
  std::array<Turns, kPriorities> turns;
  std::uint32_t waiting_priorities = 0;
  std::uint64_t turns_taken = 0;
  LaneQueue plain{nullptr, 0};
  std::uint32_t lane_count = 0;
  // Those that have a name and messages.
  std::uint32_t occupied_count = 0;
  // Sums over its queues.
  std::uint32_t startable_count = 0;
  std::uint32_t held_back_by_concurrency = 0;
  std::uint32_t held_back_by_rate = 0;
  // They wait for room in their lanes, and hold up no other.
  BlockedSends blocked_sends;
  MemoryCharge charge;
};

inline LaneChoice laneOf(const Span& span) {
  if (!span.lane_queue) return {};
  return {span.lane_queue->lane->name, span.lane_queue->priority};
}

inline bool keepsOrder(const Span& span) {
  return span.lane_queue && span.lane_queue->lane->keepsOrder();
}

}  // namespace headrace
