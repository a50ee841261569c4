#pragma once

#include <algorithm>
#include <cstdint>
#include <limits>

namespace headrace {

// A point on the caller's monotonic clock, or a duration.
using Millis = std::int64_t;

inline constexpr Millis kNever = std::numeric_limits<Millis>::max();

// `start` is negative for a message that was stored before the machine last booted.
constexpr Millis after(Millis start, Millis duration) {
  return duration >= kNever - std::max<Millis>(start, 0) ? kNever : start + duration;
}

}  // namespace headrace
