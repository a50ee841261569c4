#include "core/memory/chunk_pool.h"

#include <algorithm>
#include <bit>
#include <new>

namespace headrace {
namespace {

constexpr std::uint32_t kMinChunkBytes = 64;
// A larger record that does not fit the open chunk gets one of its own size.
constexpr std::uint32_t kMaxPackedRecordBytes = ChunkPool::kMaxChunkBytes / 8;
constexpr std::uint64_t kMaxSpareChunkBytes = std::uint64_t{4} * kMiB;
constexpr std::size_t kMaxSpareSpans = 4096;
constexpr std::uint64_t kAllocatorBytes = 16;
// Every chunk is sparse just before it drains; only one that stays so is worth copying.
constexpr Millis kCompactAfterMs = 500;
constexpr int kCompactionsPerSlice = 64;
// Stamps are 32 bits wide, so a span must cover less time than that.
constexpr Millis kMaxSpanMs = INT32_MAX;

bool isSparse(const Chunk& chunk) {
  return chunk.capacity > 1024 && chunk.live_bytes * 4 < chunk.capacity;
}

bool isPooled(std::uint32_t capacity) {
  return std::has_single_bit(capacity) && capacity >= kMinChunkBytes &&
         capacity <= ChunkPool::kMaxChunkBytes;
}

std::size_t sizeClass(std::uint32_t capacity) {
  return static_cast<std::size_t>(std::countr_zero(capacity / kMinChunkBytes));
}

// Chunks double while a backlog grows, so a quiet channel stays small.
std::uint32_t nextCapacity(const Appender& appender, const Messages& messages) {
  const std::uint32_t first = messages.firstSize() + kRecordBytes;
  if (first > kMaxPackedRecordBytes) return first;
  const std::uint64_t run = messages.bytes() + std::uint64_t{messages.count()} * kRecordBytes;
  const std::uint64_t doubled = appender.open ? std::uint64_t{2} * appender.open->capacity : 0;
  return std::bit_ceil(static_cast<std::uint32_t>(std::clamp<std::uint64_t>(
      std::max(run, doubled), kMinChunkBytes, ChunkPool::kMaxChunkBytes)));
}

void attach(Span& span, Chunk& chunk) {
  span.chunk = &chunk;
  chunk.spans.pushBack(span);
  chunk.live_bytes += storedBytes(whole(span));
}

}  // namespace

ChunkPool::~ChunkPool() {
  for (const auto& spares : spare_chunks_) {
    for (void* memory : spares) ::operator delete(memory);
  }
}

std::uint64_t ChunkPool::maxWrites(const Messages& messages) {
  std::uint64_t large = 0;
  std::uint64_t packed_bytes = 0;
  for (const std::uint32_t length : messages.lengths) {
    const std::uint32_t record = sizeOf(length) + kRecordBytes;
    if (record > kMaxPackedRecordBytes) {
      ++large;
    } else {
      packed_bytes += record;
    }
  }
  // A large record may also cut short the chunk before it.
  return std::min<std::uint64_t>(
      messages.count(), 2 + 2 * large + packed_bytes / (kMaxChunkBytes - kMaxPackedRecordBytes));
}

Span& ChunkPool::write(Appender& appender, Messages& messages, Millis accepted_at,
                       const std::shared_ptr<const std::string>& group) {
  const Chunk* open = appender.open;
  if (!open || open->capacity - open->used < messages.firstSize() + kRecordBytes) {
    Chunk& fresh = newChunk(nextCapacity(appender, messages));
    if (appender.open) watchIfSparse(*appender.open);
    appender.close();
    appender.open = &fresh;
    fresh.appender = &appender;
    fresh.group = group;
  }
  Chunk& chunk = *appender.open;
  const Messages run =
      messages.take(messages.measure(UINT32_MAX, chunk.capacity - chunk.used, kRecordBytes));

  std::uint8_t* target = chunk.data() + chunk.used;
  const std::uint8_t* body = run.bodies.data();
  for (const std::uint32_t length : run.lengths) {
    const RecordHeader header{length, static_cast<std::uint32_t>(accepted_at)};
    std::memcpy(target, &header, kRecordBytes);
    target = std::copy_n(body, sizeOf(length), target + kRecordBytes);
    body += sizeOf(length);
  }

  Span& span = newSpan();
  span.offset = chunk.used;
  span.count = run.count();
  span.bytes = run.bytes();
  span.accepted_at = accepted_at;
  chunk.used += storedBytes(whole(span));
  attach(span, chunk);
  return span;
}

Span& ChunkPool::share(const Span& span, Portion prefix) {
  Span& copy = newSpan();
  copy = span;
  copy.heap_index = Timer::kUnset;
  copy.in_queue = {};
  copy.is_indexed = false;
  copy.count = prefix.count;
  copy.bytes = prefix.bytes;
  attach(copy, *span.chunk);
  return copy;
}

Span& ChunkPool::split(Span& span, Portion prefix) {
  Span& front = share(span, prefix);
  span.chunk->live_bytes -= storedBytes(prefix);
  span.offset += storedBytes(prefix);
  span.count -= prefix.count;
  span.bytes -= prefix.bytes;
  span.position += prefix.count;
  span.number += prefix.count;
  if (span.stored_id != 0) span.stored_id += prefix.count;
  front.spread_ms = RecordCursor(span).header().stamp - RecordCursor(front).header().stamp;
  span.accepted_at += front.spread_ms;
  span.spread_ms -= front.spread_ms;
  return front;
}

bool ChunkPool::absorb(Span& span, Span& next) {
  const Millis gap_ms = next.accepted_at - span.accepted_at;
  if (span.chunk != next.chunk || span.offset + storedBytes(whole(span)) != next.offset ||
      gap_ms < span.spread_ms || gap_ms + next.spread_ms > kMaxSpanMs) {
    return false;
  }
  // A message that has moved between channels keeps the stamp of its first one.
  if (RecordCursor(next).header().stamp - RecordCursor(span).header().stamp != gap_ms) return false;
  span.spread_ms = static_cast<std::uint32_t>(gap_ms) + next.spread_ms;
  span.count += next.count;
  span.bytes += next.bytes;
  recycle(next);
  return true;
}

void ChunkPool::release(Span& span) {
  Chunk& chunk = *span.chunk;
  chunk.live_bytes -= storedBytes(whole(span));
  recycle(span);
  if (chunk.spans.empty()) {
    freeChunk(chunk);
  } else {
    watchIfSparse(chunk);
  }
}

void ChunkPool::watchIfSparse(Chunk& chunk) {
  if (chunk.in_sparse.linked() || !isSparse(chunk)) return;
  chunk.sparse_since = now_;
  sparse_.pushBack(chunk);
}

void ChunkPool::compact() {
  for (int done = 0; done < kCompactionsPerSlice && nextCompaction() <= now_; ++done) {
    Chunk& chunk = *sparse_.popFront();
    if (isSparse(chunk)) relocate(chunk);
  }
}

Millis ChunkPool::nextCompaction() const {
  return sparse_.empty() ? kNever : sparse_.front()->sparse_since + kCompactAfterMs;
}

void ChunkPool::relocate(Chunk& chunk) {
  Chunk& tight = newChunk(static_cast<std::uint32_t>(chunk.live_bytes));
  tight.group = chunk.group;
  while (Span* span = chunk.spans.popFront()) {
    const std::uint32_t size = storedBytes(whole(*span));
    std::memcpy(tight.data() + tight.used, chunk.data() + span->offset, size);
    span->offset = tight.used;
    tight.used += size;
    attach(*span, tight);
  }
  // NOLINTNEXTLINE(clang-analyzer-cplusplus.NewDeleteLeaks): a chunk always has a span.
  freeChunk(chunk);
}

Span& ChunkPool::newSpan() {
  counters_.memory_bytes += kSpanBytes;
  if (spare_spans_.empty()) return *new Span;
  Span& span = *spare_spans_.back().release();
  spare_spans_.pop_back();
  span = {};
  return span;
}

void ChunkPool::recycle(Span& span) {
  counters_.memory_bytes -= kSpanBytes;
  span.chunk->spans.remove(span);
  span.details.reset();
  std::unique_ptr<Span> owned(&span);
  if (spare_spans_.size() < kMaxSpareSpans) spare_spans_.push_back(std::move(owned));
}

Chunk& ChunkPool::newChunk(std::uint32_t capacity) {
  void* memory = nullptr;
  if (isPooled(capacity) && !spare_chunks_[sizeClass(capacity)].empty()) {
    memory = spare_chunks_[sizeClass(capacity)].back();
    spare_chunks_[sizeClass(capacity)].pop_back();
    spare_chunk_bytes_ -= sizeof(Chunk) + capacity;
  } else {
    memory = ::operator new(sizeof(Chunk) + capacity);
  }
  counters_.memory_bytes += sizeof(Chunk) + capacity + kAllocatorBytes;
  Chunk& chunk = *new (memory) Chunk;
  chunk.capacity = capacity;
  chunk.serial = ++chunks_made_;
  return chunk;
}

void ChunkPool::freeChunk(Chunk& chunk) {
  if (chunk.appender) chunk.appender->close();
  if (chunk.in_sparse.linked()) sparse_.remove(chunk);
  const std::uint32_t capacity = chunk.capacity;
  counters_.memory_bytes -= sizeof(Chunk) + capacity + kAllocatorBytes;
  void* memory = &chunk;
  chunk.~Chunk();
  if (isPooled(capacity) && spare_chunk_bytes_ < kMaxSpareChunkBytes) {
    spare_chunks_[sizeClass(capacity)].push_back(memory);
    spare_chunk_bytes_ += sizeof(Chunk) + capacity;
  } else {
    ::operator delete(memory);
  }
}

}  // namespace headrace
