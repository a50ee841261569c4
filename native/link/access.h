#pragma once

#include <algorithm>
#include <string>
#include <string_view>
#include <vector>

#include "core/values/names.h"

namespace headrace {

// What one key may do. The default allows everything.
struct Access {
  bool maySend(std::string_view name) const { return covers(send, name); }
  bool maySubscribe(std::string_view name) const { return covers(subscribe, name); }

  // 32 bytes; empty for a client that needs no key.
  std::string public_key;
  std::vector<std::string> send = {"*"};
  std::vector<std::string> subscribe = {"*"};
  bool admin = true;

 private:
  static bool covers(const std::vector<std::string>& patterns, std::string_view name) {
    return std::any_of(patterns.begin(), patterns.end(),
                       [&](const std::string& pattern) { return matches(pattern, name); });
  }
};

}  // namespace headrace
