#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <optional>
#include <string_view>
#include <utility>
#include <vector>

#include "core/values/counters.h"

namespace headrace {

// Finds small numbers by a hash of what they stand for, in 10 to 15 bytes each. The standard
// library's sets take four times that, and an allocation. It has shards so that no insertion moves
// more than a small part of it.
class HashIndex {
 public:
  static constexpr unsigned kValueBits = 38;

  explicit HashIndex(Counters& counters) : charge_(counters, 0) {}

  // The index reads both ends of a hash, and not every standard library mixes its own well.
  static std::uint64_t hashOf(std::string_view text, std::uint64_t seed) {
    const std::uint64_t hash =
        (std::hash<std::string_view>()(text) ^ seed * 0x9E37'79B9'7F4A'7C15U) *
        0xFF51'AFD7'ED55'8CCDU;
    return hash ^ (hash >> 32U);
  }

  // The value with this hash for which `matches` holds.
  template <typename Matches>
  std::optional<std::uint64_t> find(std::uint64_t hash, Matches matches) const {
    const Shard& shard = shards_[hash % kShards];
    const std::size_t at = shard.find(hash, matches);
    return at == kNowhere ? std::nullopt : std::optional(shard.slots[at] & kValueMask);
  }

  // Has the memory that a search for it will read brought near.
  void prefetch(std::uint64_t hash) const {
    const Shard& shard = shards_[hash % kShards];
    __builtin_prefetch(shard.slots.data() + shard.homeOf(tagOf(hash)));
  }

  void insert(std::uint64_t hash, std::uint64_t value) {
    Shard& shard = shards_[hash % kShards];
    if (++shard.count * 5 > shard.slots.size() * 4) resize(shard);
    shard.place(tagOf(hash) | value);
  }

  // Does nothing if it is not there.
  void erase(std::uint64_t hash, std::uint64_t value) {
    Shard& shard = shards_[hash % kShards];
    std::size_t gap = shard.find(hash, [value](std::uint64_t found) { return found == value; });
    if (gap == kNowhere) return;
    // A search ends at an empty slot, so each value that has passed the gap moves back into it.
    for (std::size_t at = shard.after(gap); shard.slots[at] != 0; at = shard.after(at)) {
      if (shard.distance(shard.homeOf(shard.slots[at]), at) >= shard.distance(gap, at))
        shard.slots[std::exchange(gap, at)] = shard.slots[at];
    }
    shard.slots[gap] = 0;
    if (--shard.count * 5 < shard.slots.size()) resize(shard);
  }

 private:
  static constexpr std::size_t kShards = 256;
  static constexpr std::size_t kNowhere = SIZE_MAX;
  static constexpr std::uint64_t kValueMask = (std::uint64_t{1} << kValueBits) - 1;

  // The high bits of a hash, which are kept beside its value. They are never 0.
  static std::uint64_t tagOf(std::uint64_t hash) { return (hash & ~kValueMask) | (kValueMask + 1); }

  // Open addressing, with linear probing. A slot is a tag and a value, or 0.
  struct Shard {
    std::size_t homeOf(std::uint64_t slot) const {
      return (slot >> kValueBits) * slots.size() >> (64 - kValueBits);
    }
    std::size_t after(std::size_t at) const { return at + 1 == slots.size() ? 0 : at + 1; }
    std::size_t distance(std::size_t from, std::size_t to) const {
      return to >= from ? to - from : to + slots.size() - from;
    }

    template <typename Matches>
    std::size_t find(std::uint64_t hash, Matches matches) const {
      if (count == 0) return kNowhere;
      const std::uint64_t tag = tagOf(hash);
      for (std::size_t at = homeOf(tag); slots[at] != 0; at = after(at)) {
        if ((slots[at] & ~kValueMask) == tag && matches(slots[at] & kValueMask)) return at;
      }
      return kNowhere;
    }

    void place(std::uint64_t slot) {
      std::size_t at = homeOf(slot);
      while (slots[at] != 0) at = after(at);
      slots[at] = slot;
    }

    std::vector<std::uint64_t> slots;
    std::size_t count = 0;
  };

  // It is then a little over half full.
  void resize(Shard& shard) {
    const std::size_t size = shard.count == 0 ? 0 : shard.count * 15 / 8 + 2;
    const std::vector<std::uint64_t> former =
        std::exchange(shard.slots, std::vector<std::uint64_t>(size));
    for (const std::uint64_t slot : former) {
      if (slot != 0) shard.place(slot);
    }
    charge_.add(size * sizeof(std::uint64_t));
    charge_.subtract(former.size() * sizeof(std::uint64_t));
  }

  std::array<Shard, kShards> shards_;
  MemoryCharge charge_;
};

}  // namespace headrace
