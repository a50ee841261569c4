#pragma once

#include <algorithm>
#include <cstddef>
#include <functional>
#include <map>
#include <string>
#include <string_view>
#include <unordered_map>

namespace headrace {

// The groups, and the patterns of groups, that other brokers hold. Each may be added many times.
class RemoteGroups {
 public:
  void add(std::string_view pattern) {
    ++counts_[std::string(pattern)];
    if (pattern.ends_with('*')) ++prefix_lengths_[pattern.size() - 1];
  }

  void remove(std::string_view pattern) {
    const auto found = counts_.find(pattern);
    if (found == counts_.end()) return;
    if (--found->second == 0) counts_.erase(found);
    if (pattern.ends_with('*') && --prefix_lengths_[pattern.size() - 1] == 0)
      prefix_lengths_.erase(pattern.size() - 1);
  }

  bool covers(std::string_view group) const {
    return counts_.contains(group) ||
           std::any_of(prefix_lengths_.begin(), prefix_lengths_.end(), [&](const auto& prefix) {
             return prefix.first <= group.size() &&
                    counts_.contains(std::string(group.substr(0, prefix.first)) + '*');
           });
  }

 private:
  struct Hash : std::hash<std::string_view> {
    using is_transparent = void;
  };

  std::unordered_map<std::string, std::size_t, Hash, std::equal_to<>> counts_;
  std::map<std::size_t, std::size_t> prefix_lengths_;
};

}  // namespace headrace
