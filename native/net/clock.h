#pragma once

#include <chrono>

#include "core/values/millis.h"

namespace headrace {

template <typename Clock>
Millis millisOf() {
  return std::chrono::duration_cast<std::chrono::milliseconds>(Clock::now().time_since_epoch())
      .count();
}

inline Millis clockMs() { return millisOf<std::chrono::steady_clock>(); }
inline Millis wallClockMs() { return millisOf<std::chrono::system_clock>(); }

}  // namespace headrace
