#include "core/memory/blocks.h"

#include <algorithm>
#include <bit>
#include <cassert>
#include <cstring>

namespace headrace {
namespace {

constexpr std::uint64_t kBlockBytes = sizeof(Block) + 16;
// Rewriting a smaller one would save less than its records in the log cost.
constexpr std::uint32_t kMinSparseBlockBytes = 256;

}  // namespace

Blocks::~Blocks() {
  while (Block* block = in(BlockList::Unused).front()) destroy(*block);
}

Block& Blocks::make(std::uint64_t serial) {
  counters_.memory_bytes += kBlockBytes;
  Block& block = *new Block;
  block.serial = serial;
  return block;
}

void Blocks::reserve(Block& block, std::uint32_t bytes) {
  assert(block.list != BlockList::Cached);
  if (block.buffer && bytes <= block.capacity) return;
  const std::uint32_t capacity =
      bytes > kMaxChunkBytes ? bytes : std::bit_ceil(std::max(bytes, kMinChunkBytes));
  auto* buffer = static_cast<std::uint8_t*>(buffers_.allocate(capacity));
  if (block.data)
    block.data = static_cast<std::uint8_t*>(std::memcpy(buffer, block.data, block.used));
  if (block.buffer) buffers_.free(block.buffer, block.capacity);
  block.buffer = buffer;
  block.capacity = capacity;
}

void Blocks::unload(Block& block) {
  moveTo(block, BlockList::None);
  setReadAhead(block, false);
  if (block.appender) block.appender->close();
  if (block.buffer) buffers_.free(block.buffer, block.capacity);
  block.data = block.buffer = nullptr;
  block.capacity = 0;
  block.is_first_to_go = false;
}

void Blocks::setUsed(Block& block, std::uint32_t bytes) {
  unwatch(block);
  used_bytes_ -= std::exchange(block.used, bytes);
  used_bytes_ += bytes;
}

void Blocks::setStored(Block& block, std::uint32_t bytes, bool is_sealed) {
  if (!block.is_sealed) unsealed_bytes_ -= block.stored;
  block.stored = bytes;
  block.is_sealed = is_sealed;
  if (!block.is_sealed) unsealed_bytes_ += block.stored;
}

void Blocks::setReadAhead(Block& block, bool is_read_ahead) {
  if (std::exchange(block.is_read_ahead, is_read_ahead)) read_ahead_bytes_ -= block.used;
  if (is_read_ahead) read_ahead_bytes_ += block.used;
}

void Blocks::moveTo(Block& block, BlockList list, bool to_front) {
  if (block.list == BlockList::Cached) cached_bytes_ -= block.capacity;
  if (block.list != BlockList::None) lists_[static_cast<std::size_t>(block.list)].remove(block);
  block.list = list;
  if (list == BlockList::Cached) cached_bytes_ += block.capacity;
  if (list == BlockList::None) return;
  Members& members = lists_[static_cast<std::size_t>(list)];
  members.insertBefore(to_front ? members.front() : nullptr, block);
}

void Blocks::review(Block& block) {
  if (!block.spans.empty()) {
    const bool is_sparse = block.used >= kMinSparseBlockBytes && 2 * block.live_bytes <= block.used;
    if (!is_sparse || block.in_sparse.linked() || block.is_damaged) return;
    block.sparse_since = now_;
    sparse_.pushBack(block);
    sparse_bytes_ += block.used;
  } else if (block.pins == 0) {
    unload(block);
    setUsed(block, 0);
    setStored(block, 0, false);
    // Deleting a damaged row could spread its damage.
    if (!block.may_have_row || block.is_damaged) return destroy(block);
    moveTo(block, BlockList::Unused);
  }
}

void Blocks::destroy(Block& block) {
  moveTo(block, BlockList::None);
  entries_.remove(block);
  counters_.memory_bytes -= kBlockBytes;
  delete &block;
}

void Blocks::unwatch(Block& block) {
  if (!block.in_sparse.linked()) return;
  sparse_.remove(block);
  sparse_bytes_ -= block.used;
}

}  // namespace headrace
