#include "core/operations/rebuilding.h"

#include <algorithm>
#include <cstring>
#include <map>
#include <span>
#include <utility>

#include "core/operations/failures.h"
#include "core/operations/moves.h"
#include "core/operations/paging.h"
#include "core/operations/storing.h"
#include "core/operations/subscriptions.h"

namespace headrace {
namespace {

// Every block is sparse just before it drains, so only one that stays so is worth copying. That is,
// unless there is much waste.
constexpr Millis kCompactBlockAfterMs = 500;
constexpr std::uint64_t kToleratedSparseBytes = std::uint64_t{16} * kMiB;
constexpr std::uint64_t kMaxCompactedPerCommitBytes = std::uint64_t{8} * kMiB;
// Two commits' copies may be on their way, beside the log's own upkeep.
constexpr std::uint64_t kRoomPerCompactedByte = 6;
constexpr int kBlocksPerPass = 64;

constexpr const char* kDamagedOnDisk = "Its body was damaged on the disk, and is lost.";

Millis compactionTimeOf(const Core& core, const Chunk& sparse) {
  const Blocks& blocks = core.pool.blocks();
  const bool is_urgent =
      blocks.sparseBytes() > std::max(kToleratedSparseBytes, blocks.usedBytes() / 4);
  return is_urgent ? core.now : sparse.sparse_since + kCompactBlockAfterMs;
}

Block& startCopy(Core& core, const Block& block, std::uint32_t capacity) {
  Block& copy = core.pool.newBlock(capacity, block.group);
  storeUpkeep(core, copy);
  return copy;
}

void appendRecords(Core& core, Block& block, const void* records, std::uint32_t bytes) {
  core.pool.blocks().reserve(block, block.used + bytes);
  std::memcpy(block.data + block.used, records, bytes);
  core.pool.blocks().setUsed(block, block.used + bytes);
}

void compact(Core& core, Block& block) {
  const BlockPin pin(core.pool.blocks(), block);
  Block& copy = startCopy(core, block, static_cast<std::uint32_t>(block.live_bytes));
  while (Span* span = block.spans.front()) {
    const std::uint32_t offset = copy.used;
    appendRecords(core, copy, block.data + span->offset, storedBytes(whole(*span)));
    core.pool.rebase(*span, copy, offset, span->bytes);
  }
}

// What is left of a damaged block.
class Remains {
 public:
  // A span's intact records, followed by an empty one for each of the others.
  struct Part {
    std::uint32_t offset;
    Portion intact;
  };

  Remains(Core& core, const Block& block, const std::vector<std::uint32_t>& intact)
      : core_(core),
        block_(block),
        intact_(intact),
        copy_(core.pool.blocks(), startCopy(core, block, block.used)) {}

  Block& block() const { return *copy_; }

  // The members of a group go on sharing their records.
  Part partFor(const Span& span) {
    const auto [entry, is_new] =
        parts_.try_emplace({span.offset, span.count}, Part{copy_->used, {}});
    if (!is_new) return entry->second;
    Portion& kept = entry->second.intact;
    const std::uint32_t end = span.offset + storedBytes(whole(span));
    for (auto at = std::lower_bound(intact_.begin(), intact_.end(), span.offset);
         at != intact_.end() && *at < end && kept.count < span.count; ++at) {
      RecordHeader header{};
      std::memcpy(&header, block_.data + *at, kRecordBytes);
      appendRecords(core_, *copy_, block_.data + *at, kRecordBytes + sizeOf(header.length));
      kept = {kept.count + 1, kept.bytes + sizeOf(header.length)};
    }
    const RecordHeader empty{};
    for (std::uint32_t count = kept.count; count < span.count; ++count)
      appendRecords(core_, *copy_, &empty, kRecordBytes);
    return entry->second;
  }

 private:
  Core& core_;
  const Block& block_;
  const std::vector<std::uint32_t>& intact_;
  const BlockPin copy_;
  std::map<std::pair<std::uint32_t, std::uint32_t>, Part> parts_;
};

// Moves the span to the remains. Returns its damaged messages as a loose span, or null.
Span* rescue(Core& core, Span& span, Remains& remains) {
  const Remains::Part part = remains.partFor(span);
  if (part.intact.count == span.count) {
    core.pool.rebase(span, remains.block(), part.offset, span.bytes);
    return nullptr;
  }

  const bool is_delayed = span.state == SpanState::Delayed;
  const Millis retry_at = core.timers.dueOf(span);
  Subscription* holder = span.holder;
  detach(core, span, whole(span));
  span.channel->bytes -= span.bytes - part.intact.bytes;
  if (span.isStored()) core.transactions.body_bytes -= span.bytes - part.intact.bytes;
  core.pool.rebase(span, remains.block(), part.offset, part.intact.bytes);
  if (span.keys) {
    forEachNumber(keySetOf(span), [&](std::uint32_t number) { span.keys->header(number) = {}; });
    if (span.keys->isStored()) storeUpkeep(core, *span.keys);
  }
  // The stamps are no longer whole, and no message may come due or expire early.
  span.accepted_at += std::exchange(span.spread_ms, 0);
  span.has_true_stamps = false;
  if (part.intact.count > 0) {
    Span& survivors = core.pool.split(span, part.intact);
    if (is_delayed) {
      delay(core, survivors, survivors.scheduled ? survivors.accepted_at : retry_at);
    } else {
      requeue(core, survivors);
    }
  }
  if (holder) afterSettling(core, *holder);
  return &span;
}

// The remains put a span's intact records first, which would part them from their keys. So this
// returns the span's first messages that are all intact or all damaged.
Span& carveAlike(Core& core, Span& span, const std::vector<std::uint32_t>& intact) {
  const auto is_intact = [&](std::uint32_t index) {
    const std::uint32_t offset = span.offset + storedBytes(measureByKeys(span, index));
    return std::binary_search(intact.begin(), intact.end(), offset);
  };
  std::uint32_t count = 1;
  while (count < span.count && is_intact(count) == is_intact(0)) ++count;
  return carve(core, span, 0, count);
}

// Null if there is none. A view is left to find that its block is damaged.
Span* firstListedSpan(const Block& block) {
  for (Span& span : block.spans) {
    if (span.state != SpanState::Loose) return &span;
  }
  return nullptr;
}

}  // namespace

void compactBlocks(Core& core) {
  if (nextBlockCompaction(core) > core.now) return;
  Transactions& transactions = core.transactions;
  Blocks& blocks = core.pool.blocks();
  Chunk* next = blocks.sparse().front();
  for (int seen = 0; next && seen < kBlocksPerPass; ++seen) {
    Block& block = static_cast<Block&>(*next);
    next = blocks.sparse().next(block);
    if (compactionTimeOf(core, block) > core.now) return;
    // The end of a commit or a load puts back one that is still sparse.
    const bool is_busy = block.stored < block.used || block.pins > 0;
    if (is_busy || 2 * block.live_bytes > block.used || block.list == BlockList::Unreadable) {
      blocks.unwatch(block);
    } else if (block.live_bytes > transactions.compactable_bytes) {
      transactions.compaction_waits = true;
      return;
    } else if (!block.data) {
      requestBodies(core, *block.spans.front());
      transactions.compaction_waits = true;
    } else {
      transactions.compactable_bytes -= block.live_bytes;
      compact(core, block);
    }
  }
}

Millis nextBlockCompaction(const Core& core) {
  const Blocks& blocks = core.pool.blocks();
  if (blocks.sparse().empty() || core.transactions.compaction_waits) return kNever;
  return compactionTimeOf(core, *blocks.sparse().front());
}

std::uint64_t roomForCompaction(const Core& core) {
  if (!core.transactions.compaction_waits) return 0;
  return kRoomPerCompactedByte *
         std::min(kMaxCompactedPerCommitBytes, core.pool.blocks().sparseBytes() / 4);
}

// Its copies cannot be taken back, so they must be sure to fit.
void allowCompaction(Core& core) {
  Transactions& transactions = core.transactions;
  const CommitResult& result = transactions.result;
  const bool can_write = result.is_stored && result.state != DiskState::Failed;
  transactions.compactable_bytes =
      can_write ? std::min(kMaxCompactedPerCommitBytes, result.room_bytes / kRoomPerCompactedByte)
                : 0;
  transactions.compaction_waits = false;
}

void repair(Core& core, Block& block, const std::vector<std::uint32_t>& intact) {
  block.is_damaged = core.paging.has_met_damage = true;
  core.pool.blocks().unwatch(block);
  Remains remains(core, block, intact);
  std::vector<Span*> damaged;
  while (Span* span = firstListedSpan(block)) {
    if (span->keys) span = &carveAlike(core, *span, intact);
    if (Span* lost = rescue(core, *span, remains)) damaged.push_back(lost);
  }
  core.pool.blocks().unload(block);
  // Only now, since making room for a dead letter may read any span of its channel.
  for (Span* span : damaged) {
    core.paging.damaged_messages += span->count;
    deadLetter(core, *span, FailureReason::Unreadable, kDamagedOnDisk);
  }
}

}  // namespace headrace
