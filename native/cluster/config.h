#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace headrace {

struct ClusterConfig {
  bool enabled = false;
  // Patterns of the channels that are queues of the whole cluster.
  std::vector<std::string> channels = {};
  // Of group messages on their way to other brokers. Past it, their senders wait.
  std::uint64_t publish_window_bytes = std::uint64_t{8} * 1024 * 1024;
};

}  // namespace headrace
