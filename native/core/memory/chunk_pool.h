#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "core/memory/blocks.h"
#include "core/memory/buffers.h"
#include "core/memory/entries.h"
#include "core/memory/span.h"
#include "core/values/counters.h"

namespace headrace {

// Owns the memory of messages: chunks, and the spans that refer to them. It keeps the entries of
// stored spans in step as those are split and joined.
class ChunkPool {
 public:
  using GroupName = std::shared_ptr<const std::string>;

  // With its allocator's header and its place among the timers.
  static constexpr std::uint64_t kSpanBytes = sizeof(Span) + 32;

  // At most how many calls of `write` the messages take.
  static std::uint64_t maxWrites(const Messages& messages);

  // Both times are the core's own, which move on.
  ChunkPool(Counters& counters, Entries& entries, const Millis& now, const Millis& wall_offset)
      : counters_(counters),
        entries_(entries),
        now_(now),
        wall_offset_(wall_offset),
        buffers_(counters),
        blocks_(counters, buffers_, entries, now) {}
  ChunkPool(const ChunkPool&) = delete;
  ChunkPool& operator=(const ChunkPool&) = delete;

  Blocks& blocks() { return blocks_; }
  const Blocks& blocks() const { return blocks_; }

  // Copies as many messages as one chunk takes, at least one, and removes them from `messages`.
  Span& write(Appender& appender, Messages& messages, Millis sent_at,
              const GroupName& group = nullptr);
  // The same, into a block. An appender serves one of the two.
  Span& writeToBlock(Appender& appender, Messages& messages, Millis sent_at,
                     const GroupName& group = nullptr);
  // An empty block in memory, with room for this much.
  Block& newBlock(std::uint32_t capacity, const GroupName& group);
  // One that is not stored and has no buffer, for a start to fill in.
  Block& blankBlock() { return blocks_.make(++chunks_made_); }
  // A span over records that are there already.
  Span& spanOver(Chunk& chunk, std::uint32_t offset, Portion portion);
  // A second span over a prefix of the same records: loose, not stored, with no key or lane.
  Span& share(const Span& span, Portion prefix);
  // Moves a proper prefix into a new span, in no queue and with no timer.
  Span& split(Span& span, Portion prefix);
  // Takes a prefix of a loose span, or all of it, in which case `rest` becomes null.
  Span& takeFront(Span*& rest, Portion prefix) {
    return prefix.count == rest->count ? *std::exchange(rest, nullptr) : split(*rest, prefix);
  }
  // Whether the records of `next` follow those of `span` directly, and their times can be told.
  static bool canAbsorb(const Span& span, const Span& next);
  // Grows `span` by `next`, and releases that.
  void absorb(Span& span, Span& next);
  // Makes the span refer to a copy of its records, whose bodies come to `bytes`.
  void rebase(Span& span, Chunk& chunk, std::uint32_t offset, std::uint32_t bytes);
  void release(Span& span);

  // Gives the span an entry that has no id yet.
  Entry& addEntry(Span& span);
  // These two do nothing to a span that is not stored.
  void changeEntry(const Span& span) {
    if (span.entry) entries_.change(*span.entry);
  }
  void removeEntry(Span& span);

  // Moves the survivors out of chunks that have stayed mostly empty, a bounded number at a time.
  // Blocks are left to storage's upkeep.
  void compact();
  Millis nextCompaction() const;

 private:
  Span& append(Chunk& chunk, const Messages& run, Millis sent_at);
  Span& newSpan();
  Span& copyOf(const Span& span, Portion prefix);
  void recycle(Span& span);
  void review(Chunk& chunk);
  Chunk& newChunk(std::uint32_t capacity);
  void freeChunk(Chunk& chunk);
  void relocate(Chunk& chunk);

  Counters& counters_;
  Entries& entries_;
  const Millis& now_;
  const Millis& wall_offset_;
  Buffers buffers_;
  Blocks blocks_;
  List<Chunk, &Chunk::in_sparse> sparse_;
  std::uint64_t chunks_made_ = 0;
  // Steady traffic allocates nothing: it draws on these bounded spares.
  std::vector<std::unique_ptr<Span>> spare_spans_;
};

// Owns a loose span that only reads its records. Once those are in memory, they stay.
struct ReleaseSpan {
  void operator()(Span* span) const { pool->release(*span); }
  ChunkPool* pool = nullptr;
};
using SpanView = std::unique_ptr<Span, ReleaseSpan>;

inline SpanView viewOf(ChunkPool& pool, const Span& span) {
  return {&pool.share(span, whole(span)), {&pool}};
}

}  // namespace headrace
