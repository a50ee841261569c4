#include "core/operations/lanes.h"

#include <algorithm>
#include <memory>
#include <utility>

#include "core/operations/channels.h"
#include "core/operations/gates.h"
#include "core/operations/storing.h"
#include "core/operations/subscriptions.h"
#include "core/operations/turns.h"

namespace headrace {
namespace {

constexpr StartLimits kNoLimits;
// With its list's link, and its allocator's header.
constexpr std::uint64_t kLaneQueueBytes = sizeof(LaneQueue) + 24;

LaneIndex& openLaneIndex(Core& core, Channel& channel) {
  if (!channel.lane_index) {
    channel.lane_index = std::make_unique<LaneIndex>(core.counters);
    channel.read_ahead_at = 0;
    for (Span& span : channel.queue) addToTurns(span);
  }
  return *channel.lane_index;
}

LaneQueue& openQueue(Lane& lane, int priority) {
  for (LaneQueue& queue : lane.queues) {
    if (queue.priority == priority) return queue;
  }
  lane.charge.add(kLaneQueueBytes);
  return lane.queues.emplace_front(&lane, priority);
}

void uncount(Core& core, LaneQueue& queue, std::uint32_t count) {
  Lane& lane = *queue.lane;
  queue.count -= count;
  lane.count -= count;
  if (lane.count == 0 && !lane.name.empty()) --lane.channel.lane_index->occupied_count;
  if (queue.count == 0) {
    lane.queues.remove_if([](const LaneQueue& own) { return own.count == 0; });
    lane.charge.subtract(kLaneQueueBytes);
  }
  reviewLane(core, lane);
}

// It goes behind the channel's other blocked sends, so that lanes take turns at its room too.
void releaseFirstBlockedSend(Core& core, Lane& lane) {
  BlockedSend& first = *lane.blocked_sends.front();
  if (!first.awaits_lane || roomIgnoringBlockedSends(lane) == 0) return;
  first.awaits_lane = false;
  lane.channel.lane_index->blocked_sends.remove(first);
  lane.channel.blocked_sends.pushBack(first);
  touch(core, lane.channel);
}

}  // namespace

Lane& openLane(Core& core, Channel& channel, std::string_view name) {
  if (Lane* found = core.lanes.find(channel, name)) return *found;
  ++openLaneIndex(core, channel).lane_count;
  return core.lanes.add(std::make_unique<Lane>(
      core.counters, channel, name, name.empty() ? kNoLimits : channel.rule.lane_starts));
}

void reviewLane(Core& core, Lane& lane) {
  if (lane.limits.any()) {
    for (LaneQueue& queue : lane.queues) reviewTurn(lane.channel, queue);
  }
  if (!lane.blocked_sends.empty()) return releaseFirstBlockedSend(core, lane);
  if (lane.count > 0 || isInUse(lane)) return;
  --lane.channel.lane_index->lane_count;
  touch(core, lane.channel);
  unstore(core, lane);
  core.lanes.erase(lane);
}

void removeUnusedLaneIndex(Channel& channel) {
  if (channel.lane_index->lane_count > 0 || !channel.queue.empty()) return;
  channel.lane_index.reset();
  channel.read_ahead_at = 0;
}

void joinLane(Core& core, Channel& channel, Span& span, LaneChoice choice) {
  Lane& lane = openLane(core, channel, choice.name);
  LaneQueue& queue = openQueue(lane, choice.priority);
  if (lane.count == 0 && !lane.name.empty()) ++channel.lane_index->occupied_count;
  lane.count += span.count;
  queue.count += span.count;
  if (choice.priority != 0 && !std::exchange(channel.has_priorities, true) && !channel.isLimited())
    limitPrefetch(channel, PrefetchLimit::Brief);
  if (LaneQueue* former = std::exchange(span.lane_queue, &queue))
    uncount(core, *former, span.count);
}

void leaveLane(Core& core, Span& span) {
  uncount(core, *std::exchange(span.lane_queue, nullptr), span.count);
}

std::uint64_t roomIgnoringBlockedSends(const Lane& lane) {
  const std::uint32_t capacity = lane.channel.rule.lane_capacity;
  // Stored messages and dead letters can take it past that.
  return capacity - std::min(capacity, lane.count);
}

std::uint64_t roomInLane(const Core& core, const Channel& channel, std::string_view lane) {
  if (!hasCapacity(channel, lane)) return UINT64_MAX;
  const Lane* found = core.lanes.find(channel, lane);
  if (!found) return channel.rule.lane_capacity;
  return found->blocked_sends.empty() ? roomIgnoringBlockedSends(*found) : 0;
}

void awaitLane(BlockedSend& blocked) {
  blocked.awaits_lane = true;
  blocked.channel.blocked_sends.remove(blocked);
  blocked.channel.lane_index->blocked_sends.pushBack(blocked);
}

}  // namespace headrace
