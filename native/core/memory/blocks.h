#pragma once

#include <array>
#include <cstdint>
#include <utility>

#include "core/memory/buffers.h"
#include "core/memory/entries.h"
#include "core/memory/span.h"

namespace headrace {

// A new block of this size skips the log.
inline constexpr std::uint32_t kWorthSealingBytes = kMaxChunkBytes / 2;

// Which list of Blocks has a block. One that is being written or read is in none.
enum class BlockList : std::uint8_t {
  None,
  // In memory and on the disk, the least recently used first.
  Cached,
  // The next three are on the disk alone.
  Wanted,
  Unreadable,
  Unchecked,
  // No span needs it, and its row is yet to be deleted.
  Unused,
};

// A chunk that is stored. While it grows, its new records go to the log in pieces. Once it is
// sealed it has a row of its own, never changes, and may leave memory.
struct Block : Chunk, Entry {
  Block() : Entry(EntryKind::Block) { is_block = true; }

  Hook<Block> in_list;
  // It becomes `data` once it holds the records.
  std::uint8_t* buffer = nullptr;
  // How much of `used` the disk is known to have.
  std::uint32_t stored = 0;
  std::uint32_t pins = 0;
  BlockList list = BlockList::None;
  bool is_sealed = false;
  // A commit has tried to seal it.
  bool may_have_row = false;
  // The open transaction lists it.
  bool has_new_records = false;
  // It holds copies of messages that were not durable, and so waits while there is no room.
  bool is_postponable = false;
  // It was read before any consumer needed it, and none has since.
  bool is_read_ahead = false;
  // It is in memory only to be sealed or checked.
  bool is_first_to_go = false;
  // It has been read for a consumer before.
  bool was_needed = false;
  bool is_damaged = false;
};

inline Block& blockOf(const Span& span) { return static_cast<Block&>(*span.chunk); }

// Owns the blocks, and keeps their lists and totals.
class Blocks {
 public:
  using Members = List<Block, &Block::in_list>;

  Blocks(Counters& counters, Buffers& buffers, Entries& entries, const Millis& now)
      : counters_(counters), buffers_(buffers), entries_(entries), now_(now) {}
  Blocks(const Blocks&) = delete;
  Blocks& operator=(const Blocks&) = delete;
  ~Blocks();

  // It is empty, has no buffer and is not stored.
  Block& make(std::uint64_t serial);
  // Gives it a buffer of at least this size, which keeps the records that it has in memory.
  void reserve(Block& block, std::uint32_t bytes);
  void unload(Block& block);
  void setUsed(Block& block, std::uint32_t bytes);
  void setStored(Block& block, std::uint32_t bytes, bool is_sealed);
  void setReadAhead(Block& block, bool is_read_ahead);

  void moveTo(Block& block, BlockList list, bool to_front = false);
  const Members& in(BlockList list) const { return lists_[static_cast<std::size_t>(list)]; }

  // It has lost a span or a pin, and so may be sparse or unused.
  void review(Block& block);
  // Its row, if any, is being deleted.
  void destroy(Block& block);

  // Those that are at least half waste, in the order that they became so.
  const List<Chunk, &Chunk::in_sparse>& sparse() const { return sparse_; }
  void unwatch(Block& block);

  // Each is a sum over the blocks that are in use.
  std::uint64_t usedBytes() const { return used_bytes_; }
  std::uint64_t unsealedBytes() const { return unsealed_bytes_; }
  std::uint64_t cachedBytes() const { return cached_bytes_; }
  std::uint64_t readAheadBytes() const { return read_ahead_bytes_; }
  std::uint64_t sparseBytes() const { return sparse_bytes_; }

 private:
  Counters& counters_;
  Buffers& buffers_;
  Entries& entries_;
  const Millis& now_;
  std::array<Members, static_cast<std::size_t>(BlockList::Unused) + 1> lists_;
  List<Chunk, &Chunk::in_sparse> sparse_;
  std::uint64_t used_bytes_ = 0;
  std::uint64_t unsealed_bytes_ = 0;
  std::uint64_t cached_bytes_ = 0;
  std::uint64_t read_ahead_bytes_ = 0;
  std::uint64_t sparse_bytes_ = 0;
};

// Keeps a block and its buffer alive while the disk uses them.
class BlockPin {
 public:
  BlockPin(Blocks& blocks, Block& block) : blocks_(&blocks), block_(&block) { ++block.pins; }
  BlockPin(BlockPin&& other) noexcept
      : blocks_(other.blocks_), block_(std::exchange(other.block_, nullptr)) {}
  BlockPin& operator=(BlockPin&&) = delete;
  ~BlockPin() {
    if (block_ && --block_->pins == 0) blocks_->review(*block_);
  }

  Block& operator*() const { return *block_; }
  Block* operator->() const { return block_; }

 private:
  Blocks* blocks_;
  Block* block_;
};

}  // namespace headrace
