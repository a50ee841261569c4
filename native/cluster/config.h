#pragma once

#include <string>
#include <vector>

namespace headrace {

struct ClusterConfig {
  bool enabled = false;
  // Patterns of the channels that are queues of the whole cluster.
  std::vector<std::string> channels = {};
};

}  // namespace headrace
