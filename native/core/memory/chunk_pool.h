#pragma once

#include <array>
#include <cstdint>
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "core/memory/span.h"
#include "core/values/config.h"
#include "core/values/counters.h"

namespace headrace {

// Owns the memory of messages: chunks, and the spans that refer to them.
class ChunkPool {
 public:
  static constexpr std::uint32_t kMaxChunkBytes = 64 * kKiB;
  // With its allocator's header and its place among the timers.
  static constexpr std::uint64_t kSpanBytes = sizeof(Span) + 32;

  // At most how many calls of `write` the messages take.
  static std::uint64_t maxWrites(const Messages& messages);

  // `now` is the core's own, which moves on.
  ChunkPool(Counters& counters, const Millis& now) : counters_(counters), now_(now) {}
  ChunkPool(const ChunkPool&) = delete;
  ChunkPool& operator=(const ChunkPool&) = delete;
  ~ChunkPool();

  // Copies as many messages as one chunk takes, at least one, and removes them from `messages`.
  Span& write(Appender& appender, Messages& messages, Millis accepted_at,
              const std::shared_ptr<const std::string>& group = nullptr);
  // A second span over a prefix of the same records, in no queue and with no timer.
  Span& share(const Span& span, Portion prefix);
  // Moves a proper prefix into a new span, in no queue and with no timer.
  Span& split(Span& span, Portion prefix);
  // Takes a prefix of a loose span, or all of it, in which case `rest` becomes null.
  Span& takeFront(Span*& rest, Portion prefix) {
    return prefix.count == rest->count ? *std::exchange(rest, nullptr) : split(*rest, prefix);
  }
  // Grows `span` by `next`, and releases that, if its records follow directly.
  bool absorb(Span& span, Span& next);
  void release(Span& span);

  // Moves the survivors out of chunks that have stayed mostly empty, a bounded number at a time.
  void compact();
  Millis nextCompaction() const;

 private:
  static constexpr std::size_t kSizeClasses = 11;

  Span& newSpan();
  void recycle(Span& span);
  Chunk& newChunk(std::uint32_t capacity);
  void freeChunk(Chunk& chunk);
  void watchIfSparse(Chunk& chunk);
  void relocate(Chunk& chunk);

  Counters& counters_;
  const Millis& now_;
  List<Chunk, &Chunk::in_sparse> sparse_;
  std::uint64_t chunks_made_ = 0;
  // Steady traffic allocates nothing: it draws on these bounded spares.
  std::vector<std::unique_ptr<Span>> spare_spans_;
  std::array<std::vector<void*>, kSizeClasses> spare_chunks_;
  std::uint64_t spare_chunk_bytes_ = 0;
};

}  // namespace headrace
