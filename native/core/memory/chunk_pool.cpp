#include "core/memory/chunk_pool.h"

#include <algorithm>
#include <bit>
#include <cassert>
#include <new>

namespace headrace {
namespace {

// A larger record that does not fit the open chunk gets one of its own size.
constexpr std::uint32_t kMaxPackedRecordBytes = kMaxChunkBytes / 8;
constexpr std::uint64_t kSpanEntryBytes = sizeof(SpanEntry) + 16;
constexpr std::size_t kMaxSpareSpans = 4096;
// Every chunk is sparse just before it drains; only one that stays so is worth copying.
constexpr Millis kCompactAfterMs = 500;
constexpr int kCompactionsPerSlice = 64;
// Stamps are 32 bits wide, so a span must cover less time than that.
constexpr Millis kMaxSpanMs = INT32_MAX;

bool isSparse(const Chunk& chunk) {
  return chunk.capacity > 1024 && chunk.live_bytes * 4 < chunk.capacity;
}

// Chunks double while a backlog grows, so a quiet channel stays small.
std::uint32_t nextCapacity(const Appender& appender, const Messages& messages) {
  const std::uint32_t first = messages.firstSize() + kRecordBytes;
  if (first > kMaxPackedRecordBytes) return first;
  const std::uint64_t run = messages.bytes() + std::uint64_t{messages.count()} * kRecordBytes;
  const std::uint64_t doubled = appender.open ? std::uint64_t{2} * appender.open->capacity : 0;
  return std::bit_ceil(static_cast<std::uint32_t>(
      std::clamp<std::uint64_t>(std::max(run, doubled), kMinChunkBytes, kMaxChunkBytes)));
}

std::uint32_t stampOf(const Span& span) {
  return (hasBodies(span) ? RecordCursor(span).header() : span.keys->header(span.first_key)).stamp;
}

void attach(Span& span, Chunk& chunk) {
  span.chunk = &chunk;
  chunk.spans.pushBack(span);
  chunk.live_bytes += storedBytes(whole(span));
}

}  // namespace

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

Span& ChunkPool::write(Appender& appender, Messages& messages, Millis sent_at,
                       const GroupName& group) {
  Chunk* open = appender.open;
  if (!open || open->capacity - open->used < messages.firstSize() + kRecordBytes) {
    Chunk& fresh = newChunk(nextCapacity(appender, messages));
    appender.moveTo(fresh);
    fresh.group = group;
    if (open) review(*open);
  }
  Chunk& chunk = *appender.open;
  Span& span = append(
      chunk, messages.take(messages.measure(UINT32_MAX, chunk.capacity - chunk.used, kRecordBytes)),
      sent_at);
  chunk.used += storedBytes(whole(span));
  return span;
}

// A block grows in place, so that a slow channel fills whole blocks too.
Span& ChunkPool::writeToBlock(Appender& appender, Messages& messages, Millis sent_at,
                              const GroupName& group) {
  const std::uint32_t first_bytes = messages.firstSize() + kRecordBytes;
  auto* open = static_cast<Block*>(appender.open);
  const bool can_skip_log = storedBytes({messages.count(), messages.bytes()}) >= kWorthSealingBytes;
  if (open &&
      (open->used + first_bytes > kMaxChunkBytes || (can_skip_log && open->log_position != 0))) {
    // Its pieces in the log are now waste, which sealing it will free.
    entries_.setLogBytes(*open, 0);
    open = nullptr;
  }
  Block& block = open ? *open : newBlock(first_bytes, group);
  if (!open) appender.moveTo(block);
  const Messages run = messages.take(messages.measure(
      UINT32_MAX, std::max(first_bytes, kMaxChunkBytes) - block.used, kRecordBytes));
  const std::uint32_t end = block.used + storedBytes({run.count(), run.bytes()});
  blocks_.moveTo(block, BlockList::None);
  blocks_.reserve(block, end);
  Span& span = append(block, run, sent_at);
  blocks_.setUsed(block, end);
  return span;
}

Block& ChunkPool::newBlock(std::uint32_t capacity, const GroupName& group) {
  Block& block = blankBlock();
  block.stored_id = entries_.next_id++;
  block.group = group;
  blocks_.reserve(block, capacity);
  block.data = block.buffer;
  return block;
}

// The caller counts the records as used.
Span& ChunkPool::append(Chunk& chunk, const Messages& run, Millis sent_at) {
  std::uint8_t* target = chunk.data + chunk.used;
  const std::uint8_t* body = run.bodies.data();
  for (const std::uint32_t length : run.lengths) {
    const RecordHeader header{length, static_cast<std::uint32_t>(sent_at)};
    std::memcpy(target, &header, kRecordBytes);
    target = std::copy_n(body, sizeOf(length), target + kRecordBytes);
    body += sizeOf(length);
  }
  Span& span = spanOver(chunk, chunk.used, {run.count(), run.bytes()});
  span.accepted_at = sent_at;
  span.stamp_origin = sent_at + wall_offset_ - static_cast<std::uint32_t>(sent_at);
  return span;
}

Span& ChunkPool::spanOver(Chunk& chunk, std::uint32_t offset, Portion portion) {
  Span& span = newSpan();
  span.offset = offset;
  span.count = portion.count;
  span.bytes = portion.bytes;
  attach(span, chunk);
  return span;
}

Span& ChunkPool::copyOf(const Span& span, Portion prefix) {
  Span& copy = newSpan();
  copy = span;
  copy.entry = nullptr;
  copy.heap_index = Timer::kUnset;
  copy.in_queue = copy.in_lane_queue = {};
  copy.indexed_in = 0;
  copy.count = prefix.count;
  copy.bytes = prefix.bytes;
  attach(copy, *span.chunk);
  return copy;
}

Span& ChunkPool::share(const Span& span, Portion prefix) {
  Span& copy = copyOf(span, prefix);
  copy.state = SpanState::Loose;
  copy.holder = nullptr;
  copy.keys = nullptr;
  copy.lane_queue = nullptr;
  return copy;
}

Span& ChunkPool::split(Span& span, Portion prefix) {
  assert(prefix.count > 0 && prefix.count < span.count);
  Span& front = copyOf(span, prefix);
  span.chunk->live_bytes -= storedBytes(prefix);
  span.offset += storedBytes(prefix);
  span.count -= prefix.count;
  span.bytes -= prefix.bytes;
  span.position += prefix.count;
  if (span.state != SpanState::Storing) span.number += prefix.count;
  if (span.keys) {
    span.first_key = static_cast<std::uint8_t>(span.first_key + prefix.count);
    span.keys->spans.push_back(&front);
  }
  if (span.spread_ms > 0) {
    const std::uint32_t gap_ms = stampOf(span) - stampOf(front);
    span.accepted_at += gap_ms;
    span.spread_ms -= gap_ms;
    front.spread_ms = front.count == 1 ? 0 : gap_ms;
  }
  if (span.isStored()) {
    entries_.add(addEntry(front));
    changeEntry(span);
  }
  return front;
}

bool ChunkPool::canAbsorb(const Span& span, const Span& next) {
  const Millis gap_ms = next.accepted_at - span.accepted_at;
  if (span.chunk != next.chunk || span.offset + storedBytes(whole(span)) != next.offset ||
      span.stamp_origin != next.stamp_origin || gap_ms < span.spread_ms ||
      gap_ms + next.spread_ms > kMaxSpanMs) {
    return false;
  }
  return gap_ms + next.spread_ms == 0 ||
         (span.has_true_stamps && next.has_true_stamps && hasBodies(span) &&
          stampOf(next) - stampOf(span) == gap_ms);
}

void ChunkPool::absorb(Span& span, Span& next) {
  assert(canAbsorb(span, next) && span.isStored() == next.isStored());
  const auto gap_ms = static_cast<std::uint32_t>(next.accepted_at - span.accepted_at);
  span.has_true_stamps = span.has_true_stamps && next.has_true_stamps && hasBodies(span) &&
                         stampOf(next) - stampOf(span) == gap_ms;
  span.spread_ms = gap_ms + next.spread_ms;
  span.count += next.count;
  span.bytes += next.bytes;
  changeEntry(span);
  recycle(next);
}

void ChunkPool::rebase(Span& span, Chunk& chunk, std::uint32_t offset, std::uint32_t bytes) {
  Chunk& former = *span.chunk;
  former.live_bytes -= storedBytes(whole(span));
  former.spans.remove(span);
  span.offset = offset;
  span.bytes = bytes;
  attach(span, chunk);
  changeEntry(span);
  review(former);
}

void ChunkPool::release(Span& span) {
  Chunk& chunk = *span.chunk;
  chunk.live_bytes -= storedBytes(whole(span));
  recycle(span);
  review(chunk);
}

Entry& ChunkPool::addEntry(Span& span) {
  counters_.memory_bytes += kSpanEntryBytes;
  span.entry = new SpanEntry(span);
  return *span.entry;
}

void ChunkPool::removeEntry(Span& span) {
  if (!span.entry) return;
  counters_.memory_bytes -= kSpanEntryBytes;
  entries_.remove(*span.entry);
  delete std::exchange(span.entry, nullptr);
}

void ChunkPool::review(Chunk& chunk) {
  if (chunk.is_block) return blocks_.review(static_cast<Block&>(chunk));
  if (chunk.spans.empty()) return freeChunk(chunk);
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
    std::memcpy(tight.data + tight.used, chunk.data + span->offset, size);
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
  if (span.keys) dropKeys(span);
  removeEntry(span);
  std::unique_ptr<Span> owned(&span);
  if (spare_spans_.size() < kMaxSpareSpans) spare_spans_.push_back(std::move(owned));
}

Chunk& ChunkPool::newChunk(std::uint32_t capacity) {
  Chunk& chunk = *new (buffers_.allocate(capacity)) Chunk;
  chunk.data = reinterpret_cast<std::uint8_t*>(&chunk + 1);
  chunk.capacity = capacity;
  chunk.serial = ++chunks_made_;
  return chunk;
}

void ChunkPool::freeChunk(Chunk& chunk) {
  if (chunk.appender) chunk.appender->close();
  if (chunk.in_sparse.linked()) sparse_.remove(chunk);
  const std::uint32_t capacity = chunk.capacity;
  void* memory = &chunk;
  chunk.~Chunk();
  buffers_.free(memory, capacity);
}

}  // namespace headrace
