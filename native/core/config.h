#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "core/millis.h"

namespace headrace {

inline constexpr std::uint32_t kKiB = 1024;
inline constexpr std::uint32_t kMiB = 1024 * kKiB;

struct Rule {
  std::string match = "*";
  std::uint32_t capacity = 100'000;
  std::uint64_t max_bytes = std::uint64_t{64} * kMiB;
  Millis ttl_ms = 60'000;
  bool drop_oldest = false;
  std::uint32_t max_deliveries = 5;
  std::string dead_letter = {};
};

struct Config {
  std::vector<Rule> rules;
  Rule default_rule;
  Millis group_ttl_ms = 86'400'000;
  std::uint64_t max_memory_bytes = std::uint64_t{1024} * kMiB;
  std::uint32_t max_message_bytes = 4 * kMiB;
  // What one client may have waiting on full channels.
  std::uint32_t max_outbox_bytes = 64 * kMiB;
  std::uint32_t max_channels = 10'000'000;
  std::uint32_t max_groups = 10'000'000;
  std::uint32_t max_memberships = 10'000'000;
  std::uint32_t max_subscriptions = 10'000'000;
  std::uint32_t max_clients = 10'000;
  Millis grace_ms = 2'000;
  Millis silence_ms = 30'000;
};

}  // namespace headrace
