#pragma once

#include <cstdint>
#include <string_view>

#include "core/model/core.h"

// The life of lanes, and the messages and waiting senders that each has.
namespace headrace {

// Finds or makes it. The caller gives it a reason to stay, or calls `reviewLane`.
Lane& openLane(Core& core, Channel& channel, std::string_view name);
// Its counts have changed. It ends if nothing needs it.
void reviewLane(Core& core, Lane& lane);
// Ends the index of a channel that has no lanes, unless making it again would take a walk.
void removeUnusedLaneIndex(Channel& channel);

// Counts a loose span in a lane of the channel, in place of any that it was in.
void joinLane(Core& core, Channel& channel, Span& span, LaneChoice choice);
// For a loose span that has a lane or a priority.
void leaveLane(Core& core, Span& span);

inline bool hasCapacity(const Channel& channel, std::string_view lane) {
  return channel.rule.lane_capacity != UINT32_MAX && !lane.empty();
}
std::uint64_t roomIgnoringBlockedSends(const Lane& lane);
// How many more messages it takes now. Its blocked sends come first.
std::uint64_t roomInLane(const Core& core, const Channel& channel, std::string_view lane);
// Moves a send whose lane is full out of the way of its channel's others.
void awaitLane(BlockedSend& blocked);

}  // namespace headrace
