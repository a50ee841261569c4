#pragma once

#include <sodium.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

#include <array>
#include <cstdint>
#include <span>
#include <string_view>

namespace headrace {

using ByteSpan = std::span<const std::uint8_t>;

inline ByteSpan bytesIn(std::string_view text) {
  return {reinterpret_cast<const std::uint8_t*>(text.data()), text.size()};
}
inline std::string_view textIn(ByteSpan bytes) {
  return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
}

// XXH3, seeded with a number that belongs with the bytes, so that it covers that too.
inline std::uint64_t checksumOf(ByteSpan bytes, std::uint64_t seed) {
  return XXH3_64bits_withSeed(bytes.data(), bytes.size(), seed);
}

// SipHash-2-4, keyed by two such numbers. The marker has it, so that every version can read that.
inline std::uint64_t sipHashOf(ByteSpan bytes, std::uint64_t first, std::uint64_t second) {
  const std::array<std::uint64_t, 2> key{first, second};
  std::uint64_t checksum = 0;
  crypto_shorthash_siphash24(reinterpret_cast<unsigned char*>(&checksum), bytes.data(),
                             bytes.size(), reinterpret_cast<const unsigned char*>(key.data()));
  return checksum;
}

}  // namespace headrace
