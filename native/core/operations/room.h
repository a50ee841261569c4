#pragma once

#include <cstdint>

#include "core/model/model.h"

// What a channel's limits let it take.
namespace headrace {

struct Room {
  std::uint64_t count;
  std::uint64_t bytes;
};

// What the channel can take now. Blocked sends come first, so it has none while they wait for it.
// A `capacity` other than 0 is the sender's own, lower limit.
Room roomIn(const Channel& channel, std::uint32_t capacity = 0);
Room roomIgnoringBlockedSends(const Channel& channel);
// What it can take without dropping anything.
Room roomWithinLimits(const Channel& channel);

bool isOverLimit(const Channel& channel);

}  // namespace headrace
