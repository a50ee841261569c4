#pragma once

#include <cstddef>
#include <cstdint>
#include <string_view>

namespace headrace {

inline constexpr int kMaxPriority = 10;
inline constexpr std::size_t kPriorities = 2 * kMaxPriority + 1;

// What a sender says of a message's place in its channel.
struct LaneChoice {
  bool isPlain() const { return name.empty() && priority == 0; }

  // Empty for none.
  std::string_view name = {};
  int priority = 0;
};

// What keeps a queued message from starting. The values travel on the wire.
enum class Limit : std::uint8_t { None, Pause, Concurrency, Rate, LaneConcurrency, LaneRate };

}  // namespace headrace
