#pragma once

#include <cstdint>
#include <deque>
#include <functional>
#include <set>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "core/core.h"

namespace headrace {

// Sends to groups that no other broker had members of when NATS was last asked. Each is buffered
// until a later answer says the same, so a member that has joined meanwhile misses nothing.
class BufferedSends {
 public:
  struct Send {
    std::uint64_t serial = 0;
    std::string group;
    Millis ttl_ms = 0;
    std::vector<std::uint32_t> lengths;
    std::vector<std::uint8_t> bodies;
  };

  void markLocalOnly(std::string_view group) {
    if (local_only_.size() == kMaxGroups) local_only_.clear();
    local_only_.emplace(group);
  }
  void clearLocalOnly() { local_only_.clear(); }

  bool shouldBuffer(std::string_view group) const {
    return bytes_ < kMaxBytes && local_only_.contains(group);
  }

  void add(std::string_view group, Millis ttl_ms, const Messages& run) {
    sends_.push_back({++last_serial_,
                      std::string(group),
                      ttl_ms,
                      {run.lengths.begin(), run.lengths.end()},
                      {run.bodies.begin(), run.bodies.end()}});
    bytes_ += bytesOf(sends_.back());
  }

  void discardUpTo(std::uint64_t serial) {
    for (; !sends_.empty() && sends_.front().serial <= serial; sends_.pop_front()) {
      bytes_ -= bytesOf(sends_.front());
    }
  }

  // Calls `report(group, serial)` for each group with buffered sends, unless an answer is still
  // due. The serial that the answer is to cover comes with the last group, and is 0 for the others.
  template <typename Report>
  void reportIfDue(const Report& report) {
    if (sends_.empty() || sends_.front().serial <= reported_up_to_) return;
    reported_up_to_ = last_serial_;
    std::set<std::string_view> groups;
    for (const Send& send : sends_) groups.insert(send.group);
    std::size_t remaining = groups.size();
    for (const std::string_view group : groups)
      report(group, --remaining == 0 ? reported_up_to_ : 0);
  }

  bool empty() const { return sends_.empty(); }
  std::deque<Send> takeAll() {
    bytes_ = 0;
    return std::exchange(sends_, {});
  }

 private:
  static constexpr std::size_t kMaxGroups = 4096;
  static constexpr std::uint64_t kMaxBytes = std::uint64_t{16} * kMiB;
  static constexpr std::uint64_t kOverheadBytes = 512;

  static std::uint64_t bytesOf(const Send& send) {
    return kOverheadBytes + send.bodies.size() + send.lengths.size() * sizeof(std::uint32_t);
  }

  std::set<std::string, std::less<>> local_only_;
  std::deque<Send> sends_;
  std::uint64_t last_serial_ = 0;
  std::uint64_t reported_up_to_ = 0;
  std::uint64_t bytes_ = 0;
};

}  // namespace headrace
