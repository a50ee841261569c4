#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "core/values/config.h"
#include "core/values/messages.h"

namespace headrace {

// The group sends of a broker's first moments. After a restart, clients come back one by one, and
// those who are last would otherwise miss what the first ones send.
class RecentSends {
 public:
  struct Send {
    std::shared_ptr<const std::string> group;
    Millis at;
    Millis ttl_ms;
    std::vector<std::uint32_t> lengths;
    std::vector<std::uint8_t> bodies;
  };

  // Several times the longest that a client waits between attempts to connect.
  static constexpr Millis kKeepMs = 2000;

  void open(Millis now) { closes_at_ = now + kKeepMs; }
  bool isOpen() const { return closes_at_ != kNever; }
  Millis closesAt() const { return closes_at_; }
  void close() { *this = {}; }

  void add(std::string_view group, const Messages& run, Millis ttl_ms, Millis now) {
    if (!isOpen() || bytes_ >= kMaxBytes) return;
    bytes_ += kOverheadBytes + run.lengths.size_bytes() + run.bytes();
    sends_.push_back({std::make_shared<const std::string>(group),
                      now,
                      ttl_ms,
                      {run.lengths.begin(), run.lengths.end()},
                      {run.bodies.begin(), run.bodies.end()}});
  }

  const std::vector<Send>& all() const { return sends_; }

 private:
  static constexpr std::uint64_t kMaxBytes = std::uint64_t{8} * kMiB;
  // Also bounds their number, since each returning client looks through them all.
  static constexpr std::uint64_t kOverheadBytes = 512;

  Millis closes_at_ = kNever;
  std::uint64_t bytes_ = 0;
  std::vector<Send> sends_;
};

}  // namespace headrace
