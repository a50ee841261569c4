#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "core/values/millis.h"

namespace headrace {

inline constexpr std::uint32_t kKiB = 1024;
inline constexpr std::uint32_t kMiB = 1024 * kKiB;

// On the messages of a channel or a lane that start. Each is its type's highest value if unset.
struct StartLimits {
  bool hasRate() const { return rate_max != UINT32_MAX; }
  bool any() const { return concurrency != UINT32_MAX || hasRate(); }

  std::uint32_t concurrency = UINT32_MAX;
  std::uint32_t rate_max = UINT32_MAX;
  Millis rate_per_ms = 0;
};

struct Rule {
  std::string match = "*";
  // Either limit is its type's highest value where there is none.
  std::uint32_t capacity = 100'000;
  std::uint64_t max_bytes = std::uint64_t{64} * kMiB;
  Millis ttl_ms = 60'000;
  bool drop_oldest = false;
  std::uint32_t max_deliveries = 5;
  // A durable channel without one has "<channel>.failed".
  std::string dead_letter = {};
  // Both are 0 without backoff.
  Millis backoff_first_ms = 0;
  Millis backoff_max_ms = 0;
  Millis dedupe_ms = 120'000;
  StartLimits starts = {};
  // These two are for each lane that has a name.
  StartLimits lane_starts = {};
  std::uint32_t lane_capacity = UINT32_MAX;
  // `ttl_ms` is the rule's own and no default, so it applies to dead letters too.
  bool sets_ttl = false;
  bool is_durable = false;
  // Applies in its place to the channels that can be durable, whose defaults differ.
  std::shared_ptr<const Rule> durable = nullptr;
  // `durable` applies only to the default dead-letter channels of durable ones.
  bool stores_only_dead_letters = false;
};

struct Config {
  std::vector<Rule> rules;
  Rule default_rule;
  // Patterns of channels that are stored elsewhere.
  std::vector<std::string> never_durable;
  Millis group_ttl_ms = 86'400'000;
  std::uint64_t max_memory_bytes = std::uint64_t{1024} * kMiB;
  // For the stored messages, as `StorageStatus::stored_bytes` counts them.
  std::uint64_t max_disk_bytes = std::uint64_t{10} * 1024 * kMiB;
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
  // How long a stored message waits after a start for the client that held it. 0 without storage.
  Millis reclaim_ms = 0;
  // How long the server may poll for input before it sleeps.
  std::uint32_t busy_poll_us = 0;
};

}  // namespace headrace
