#pragma once

#include <array>
#include <bit>
#include <cstdint>
#include <new>
#include <vector>

#include "core/memory/span.h"
#include "core/values/config.h"
#include "core/values/counters.h"

namespace headrace {

// Allocates and counts the memory of records. Steady traffic allocates nothing: it draws on a
// bounded number of spares.
class Buffers {
 public:
  explicit Buffers(Counters& counters) : counters_(counters) {}
  Buffers(const Buffers&) = delete;
  Buffers& operator=(const Buffers&) = delete;
  ~Buffers() {
    for (const auto& spares : spares_) {
      for (void* memory : spares) ::operator delete(memory);
    }
  }

  // With room for a Chunk besides.
  void* allocate(std::uint32_t capacity) {
    counters_.memory_bytes += sizeof(Chunk) + capacity + kAllocatorBytes;
    if (!isPooled(capacity) || sparesOf(capacity).empty())
      return ::operator new(sizeof(Chunk) + capacity);
    void* memory = sparesOf(capacity).back();
    sparesOf(capacity).pop_back();
    spare_bytes_ -= sizeof(Chunk) + capacity;
    return memory;
  }

  void free(void* memory, std::uint32_t capacity) {
    counters_.memory_bytes -= sizeof(Chunk) + capacity + kAllocatorBytes;
    if (!isPooled(capacity) || spare_bytes_ >= kMaxSpareBytes) return ::operator delete(memory);
    sparesOf(capacity).push_back(memory);
    spare_bytes_ += sizeof(Chunk) + capacity;
  }

 private:
  static constexpr std::size_t kSizeClasses = 11;
  static constexpr std::uint64_t kMaxSpareBytes = std::uint64_t{4} * kMiB;
  static constexpr std::uint64_t kAllocatorBytes = 16;

  static bool isPooled(std::uint32_t capacity) {
    return std::has_single_bit(capacity) && capacity >= kMinChunkBytes &&
           capacity <= kMaxChunkBytes;
  }
  std::vector<void*>& sparesOf(std::uint32_t capacity) {
    return spares_[static_cast<std::size_t>(std::countr_zero(capacity / kMinChunkBytes))];
  }

  Counters& counters_;
  std::array<std::vector<void*>, kSizeClasses> spares_;
  std::uint64_t spare_bytes_ = 0;
};

}  // namespace headrace
