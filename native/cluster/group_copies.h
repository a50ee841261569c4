#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <map>
#include <string>
#include <string_view>
#include <unordered_map>
#include <vector>

#include "wire/batch_writer.h"

namespace headrace {

// The bridge's number for another broker.
using PeerNumber = std::uint32_t;
// Stands for brokers that the bridge has not heard of. It gets only what no other does.
inline constexpr PeerNumber kUnknownPeer = 0;

// Knows which groups the other brokers hold, and gathers a batch of group sends for each broker.
// The bridge passes such a batch on unread, so a send costs it nothing of its own.
class GroupCopies {
 public:
  struct Batch {
    BatchWriter writer;
    std::uint32_t messages = 0;
  };

  void addHolder(std::string_view pattern, PeerNumber peer);
  // Undoes one addHolder.
  void removeHolder(std::string_view pattern, PeerNumber peer);
  // Each broker once. The result lasts until the next call.
  const std::vector<PeerNumber>& holdersOf(std::string_view group);

  std::map<PeerNumber, Batch> batches;

 private:
  struct Hash : std::hash<std::string_view> {
    using is_transparent = void;
  };

  std::unordered_map<std::string, std::vector<PeerNumber>, Hash, std::equal_to<>> holders_;
  // How many patterns there are, by the length before their `*`.
  std::map<std::size_t, std::size_t> prefix_lengths_;
  std::vector<PeerNumber> found_;
};

}  // namespace headrace
