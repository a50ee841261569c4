#pragma once

#include <cstdint>
#include <memory>
#include <string_view>
#include <utility>

#include "core/containers/hash_index.h"
#include "core/containers/registry.h"
#include "core/model/model.h"

namespace headrace {

// Owns the lanes of all channels, and finds one by its channel and name.
class LaneTable {
 public:
  explicit LaneTable(Counters& counters) : index_(counters) {}

  const SlotTable<Lane>& slots() const { return lanes_; }

  Lane* find(const Channel& channel, std::string_view name) const {
    const auto found = index_.find(hashOf(channel, name), [&](std::uint64_t slot) {
      const Lane& lane = *lanes_.at(slot);
      return &lane.channel == &channel && lane.name == name;
    });
    return found ? lanes_.at(*found) : nullptr;
  }

  Lane& add(std::unique_ptr<Lane> made) {
    Lane& lane = lanes_.add(std::move(made));
    lane.hash = hashOf(lane.channel, lane.name);
    index_.insert(lane.hash, lane.slot);
    return lane;
  }

  void erase(Lane& lane) {
    index_.erase(lane.hash, lane.slot);
    lanes_.erase(lane);
  }

 private:
  static std::uint64_t hashOf(const Channel& channel, std::string_view name) {
    return HashIndex::hashOf(name, channel.slot);
  }

  SlotTable<Lane> lanes_;
  HashIndex index_;
};

}  // namespace headrace
