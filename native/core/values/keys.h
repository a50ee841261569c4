#pragma once

#include <cstdint>
#include <string>
#include <string_view>

namespace headrace {

// The borrowed keys of a run of messages, or none.
struct Keys {
  // Whether `later` is exactly this many keys.
  bool hasLater(std::uint32_t count) const {
    std::string_view rest = later;
    for (; count > 0 && !rest.empty(); --count) {
      const auto size = static_cast<std::uint8_t>(rest.front());
      if (size == 0 || size >= rest.size()) return false;
      rest.remove_prefix(1U + size);
    }
    return count == 0 && rest.empty();
  }

  bool empty() const { return first.empty(); }
  std::size_t bytes() const { return first.size() + later.size(); }

  void drop(std::uint32_t count) {
    for (; count > 0 && !empty(); --count) {
      first = later.empty() ? later : later.substr(1, static_cast<std::uint8_t>(later.front()));
      later.remove_prefix(later.empty() ? 0 : 1 + first.size());
    }
  }

  static void pack(std::string& packed, std::string_view key) {
    packed.append(1, static_cast<char>(key.size())).append(key);
  }

  std::string_view first = {};
  // Each is its size in one byte, and then its bytes.
  std::string_view later = {};
};

}  // namespace headrace
