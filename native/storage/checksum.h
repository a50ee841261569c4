#pragma once

#include <sodium.h>

#include <array>
#include <cstdint>
#include <span>

namespace headrace {

using ByteSpan = std::span<const std::uint8_t>;

// SipHash-2-4, keyed by two numbers that belong with the bytes, so that it covers those too.
inline std::uint64_t checksumOf(ByteSpan bytes, std::uint64_t first, std::uint64_t second) {
  const std::array<std::uint64_t, 2> key{first, second};
  std::uint64_t checksum = 0;
  crypto_shorthash_siphash24(reinterpret_cast<unsigned char*>(&checksum), bytes.data(),
                             bytes.size(), reinterpret_cast<const unsigned char*>(key.data()));
  return checksum;
}

}  // namespace headrace
