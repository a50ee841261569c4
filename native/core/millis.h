#pragma once

#include <cstdint>
#include <limits>

namespace headrace {

// A point on the caller's monotonic clock, or a duration.
using Millis = std::int64_t;

inline constexpr Millis kNever = std::numeric_limits<Millis>::max();

constexpr Millis after(Millis start, Millis duration) {
  return duration >= kNever - start ? kNever : start + duration;
}

}  // namespace headrace
