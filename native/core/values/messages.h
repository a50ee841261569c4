#pragma once

#include <cstdint>
#include <span>

namespace headrace {

// A length's top two bits belong to the clients, who mark the body's encoding with them.
constexpr std::uint32_t sizeOf(std::uint32_t length) { return length & 0x3FFF'FFFFU; }

// Precedes each body in a chunk.
struct RecordHeader {
  std::uint32_t length;
  // The low bits of the time at which it was sent.
  std::uint32_t stamp;
};

inline constexpr std::uint32_t kRecordBytes = sizeof(RecordHeader);

// How much of a run of messages is meant.
struct Portion {
  std::uint32_t count = 0;
  std::uint32_t bytes = 0;
};

// A borrowed run of messages whose bodies lie end to end.
struct Messages {
  std::span<const std::uint32_t> lengths;
  std::span<const std::uint8_t> bodies;

  bool empty() const { return lengths.empty(); }
  std::uint32_t count() const { return static_cast<std::uint32_t>(lengths.size()); }
  std::uint32_t bytes() const { return static_cast<std::uint32_t>(bodies.size()); }
  std::uint32_t firstSize() const { return sizeOf(lengths.front()); }

  // The longest prefix within the limits, where each message costs `overhead` more bytes.
  Portion measure(std::uint64_t max_count, std::uint64_t max_bytes,
                  std::uint64_t overhead = 0) const {
    if (count() <= max_count && bytes() + overhead * count() <= max_bytes) {
      return {count(), bytes()};
    }
    Portion portion;
    for (const std::uint32_t length : lengths) {
      const std::uint64_t cost = portion.bytes + overhead * (portion.count + 1) + sizeOf(length);
      if (portion.count == max_count || cost > max_bytes) break;
      portion = {portion.count + 1, portion.bytes + sizeOf(length)};
    }
    return portion;
  }

  Messages prefix(Portion portion) const {
    return {lengths.first(portion.count), bodies.first(portion.bytes)};
  }

  // Removes a prefix and returns it.
  Messages take(Portion portion) {
    const Messages taken = prefix(portion);
    *this = {lengths.subspan(portion.count), bodies.subspan(portion.bytes)};
    return taken;
  }
};

}  // namespace headrace
