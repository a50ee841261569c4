#pragma once

#include <cstdint>
#include <string_view>

#include "cluster/config.h"
#include "core/model/core.h"
#include "wire/batch_reader.h"

// Decides where a clustered broker applies an op. It changes nothing.
namespace headrace {

enum class Routing : std::uint8_t {
  Local,
  // The bridge applies it elsewhere, and answers.
  Forward,
  // It concerns a send, subscription or call that this broker does not have, and that may have been
  // forwarded. It has no answer.
  ForwardFollowUp,
  // Other brokers get it too.
  LocalThenCopy,
  // The bridge gets it once it is done here, applies it elsewhere too, and answers.
  LocalThenForward,
  // It succeeds once other brokers can reach what it made.
  LocalThenBarrier,
  // It works only on this broker's own channels, and names another.
  Refuse,
};

// The op has passed its checks.
Routing routingOf(const Core& core, const ClusterConfig& cluster, const Client& client,
                  const Command& command);

// The channel is a queue of the whole cluster.
bool isClusterQueue(const ClusterConfig& cluster, std::string_view channel);
// That, or it belongs to a client that is not linked here.
bool isElsewhere(const Core& core, const ClusterConfig& cluster, std::string_view channel);

}  // namespace headrace
