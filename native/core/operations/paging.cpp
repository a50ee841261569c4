#include "core/operations/paging.h"

#include <algorithm>
#include <memory>
#include <utility>

#include "core/operations/channels.h"
#include "core/operations/moves.h"
#include "core/operations/rebuilding.h"
#include "core/operations/storing.h"
#include "core/operations/turns.h"

namespace headrace {
namespace {

// Enough for a thousand channels to fill a block each.
constexpr std::uint64_t kUsualCacheBytes = std::uint64_t{96} * kMiB;
constexpr Millis kKeepExtraCacheMs = 60'000;
// A pass over the cache gives up after this many blocks that must stay.
constexpr std::uint32_t kKeptPerPass = 64;
constexpr std::uint64_t kMaxLoadBytes = kMiB;
// A channel's read-ahead doubles whenever a consumer has to wait.
constexpr std::uint64_t kMinReadAheadBytes = std::uint64_t{2} * kMaxChunkBytes;
constexpr std::uint8_t kMaxReadAheadDoublings = 6;
constexpr std::uint32_t kMaxReadAheadSpans = 8192;
constexpr Millis kRetryReadMs = 250;
// The check of a large directory reads one load in this time, while no other read is needed.
constexpr Millis kCheckEveryMs = 20;

// The cache gives way to all else that needs memory.
std::uint64_t cacheLimitOf(const Core& core) {
  const std::uint64_t others = core.counters.memory_bytes - core.pool.blocks().cachedBytes();
  const std::uint64_t limit = core.config.max_memory_bytes;
  const std::uint64_t free_bytes = limit - std::min(limit, others);
  return std::min(std::min(kUsualCacheBytes, free_bytes / 4) + core.paging.extra_cache_bytes,
                  free_bytes / 2);
}

bool mustStayInMemory(const Block& block, bool keeps_heads) {
  for (const Span& span : block.spans) {
    switch (span.state) {
      case SpanState::Loose:
      case SpanState::Storing:
      case SpanState::Reserved:
        return true;
      case SpanState::InFlight:
        // Settling a part of it reads its records.
        if (span.count > 1) return true;
        break;
      case SpanState::Queued:
        if (keeps_heads && span.channel->subscriber_count > 0 &&
            nextToStart(*span.channel) == &span) {
          return true;
        }
        break;
      case SpanState::Delayed:
      case SpanState::Withheld:
        break;
    }
  }
  return block.pins > 0;
}

void drop(Core& core, Block& block) {
  Blocks& blocks = core.pool.blocks();
  if (!block.is_sealed) {
    if (block.appender) block.appender->close();
    block.is_first_to_go = true;
    blocks.moveTo(block, BlockList::None);
    return storeUpkeep(core, block);
  }
  // It was read too early.
  if (block.is_read_ahead) block.spans.front()->channel->read_ahead_doublings = 0;
  blocks.unload(block);
}

template <typename Condition>
void dropWhile(Core& core, bool keeps_heads, Condition condition) {
  Blocks& blocks = core.pool.blocks();
  const Blocks::Members& cached = blocks.in(BlockList::Cached);
  for (std::uint32_t kept = 0; kept < std::min(kKeptPerPass, cached.size());) {
    Block& block = *cached.front();
    if (!block.is_first_to_go && !condition()) return;
    if (mustStayInMemory(block, keeps_heads)) {
      block.is_first_to_go = false;
      blocks.moveTo(block, BlockList::Cached);
      ++kept;
    } else {
      drop(core, block);
    }
  }
}

bool canBeRequested(const Block& block) {
  return !block.buffer && block.list != BlockList::Unreadable && !block.is_damaged;
}

void startLoad(Core& core, BlockList source) {
  Blocks& blocks = core.pool.blocks();
  const std::uint64_t max_bytes = std::min(kMaxLoadBytes, cacheLimitOf(core) / 2);
  std::vector<BlockRead> reads;
  for (std::uint64_t bytes = 0; !blocks.in(source).empty() && bytes <= max_bytes;) {
    Block& block = *blocks.in(source).front();
    blocks.moveTo(block, BlockList::None);
    blocks.reserve(block, block.used);
    block.is_first_to_go = source == BlockList::Unchecked;
    // Jobs that come due in a scattered order each need another block, and those come round again.
    if (source == BlockList::Wanted && std::exchange(block.was_needed, true)) {
      core.paging.extra_cache_bytes += block.capacity;
      core.paging.extra_cache_until = core.now + kKeepExtraCacheMs;
    }
    bytes += block.capacity;
    core.paging.loading.emplace_back(blocks, block);
    reads.push_back({block.stored_id, {block.buffer, block.used}});
  }
  core.transactions.journal->load(std::move(reads));
}

// A cold span's timer waits for its last message, and its channel for its bodies.
void wake(Core& core, Span& span) {
  if (span.state == SpanState::Queued && span.spread_ms > 0) core.timers.set(span, span.expiry());
  if (span.state == SpanState::Delayed && span.scheduled) setTimer(core, span, span.accepted_at);
  if (span.state == SpanState::Queued || span.state == SpanState::Delayed)
    touch(core, *span.channel);
}

void finishRead(Core& core, Block& block, const BlockRead& read) {
  Blocks& blocks = core.pool.blocks();
  if (read.outcome == ReadOutcome::Failed) {
    blocks.unload(block);
    blocks.moveTo(block, BlockList::Unreadable);
    core.paging.problem = read.problem;
    core.paging.retry_at = std::min(core.paging.retry_at, core.now + kRetryReadMs);
    return;
  }
  block.data = block.buffer;
  if (!block.group && read.origin.starts_with(kGroupOrigin))
    block.group = std::make_shared<const std::string>(read.origin.substr(1));
  for (Span& span : block.spans) wake(core, span);
  if (read.outcome == ReadOutcome::Damaged) return repair(core, block, read.intact);
  blocks.moveTo(block, BlockList::Cached, block.is_first_to_go);
}

void retryReads(Core& core) {
  Blocks& blocks = core.pool.blocks();
  core.paging.retry_at = kNever;
  while (Block* block = blocks.in(BlockList::Unreadable).front())
    blocks.moveTo(*block, BlockList::Wanted);
}

// The blocks may have been read since, or have lost their spans.
void forgetPastProblem(Core& core) {
  const Blocks& blocks = core.pool.blocks();
  if (core.paging.retry_at != kNever || !blocks.in(BlockList::Wanted).empty()) return;
  core.paging.problem.clear();
  publishUsage(core);
}

}  // namespace

void requestBodies(Core& core, const Span& span) {
  Block& block = blockOf(span);
  block.is_first_to_go = false;
  if (canBeRequested(block)) core.pool.blocks().moveTo(block, BlockList::Wanted, true);
}

void requireReadable(const Core& core, const Span& span) {
  if (blockOf(span).list == BlockList::Unreadable)
    throw Refusal(Code::BrokerFull, core.paging.problem);
}

void readAhead(Core& core, Channel& channel) {
  Blocks& blocks = core.pool.blocks();
  const Span& head = *nextToStart(channel);
  const LaneIndex* lane_index = channel.lane_index.get();
  Block& first = blockOf(head);
  // It was read too late, or has been asked for by nobody.
  const bool is_new_wait =
      !hasBodies(head) &&
      (first.is_read_ahead || (canBeRequested(first) && first.list != BlockList::Wanted));
  blocks.setReadAhead(first, false);
  if (is_new_wait) {
    if (channel.read_ahead_doublings < kMaxReadAheadDoublings) ++channel.read_ahead_doublings;
    requestBodies(core, head);
  } else if ((lane_index ? lane_index->turns_taken : head.position) < channel.read_ahead_at) {
    return;
  }

  const std::uint64_t window_bytes = kMinReadAheadBytes << channel.read_ahead_doublings;
  const std::uint64_t max_read_ahead_bytes = cacheLimitOf(core) / 2;
  std::uint64_t bytes = 0;
  const Chunk* previous = nullptr;
  std::uint32_t spans = 0;
  const auto visit = [&](const Span& span) {
    if (!span.chunk->is_block || spans >= kMaxReadAheadSpans || bytes >= window_bytes) return false;
    if (2 * bytes < window_bytes && 2 * spans < kMaxReadAheadSpans)
      channel.read_ahead_at = (lane_index ? lane_index->turns_taken + spans : span.position) + 1;
    ++spans;
    if (std::exchange(previous, span.chunk) == span.chunk) return true;
    Block& block = blockOf(span);
    bytes += block.used;
    block.is_first_to_go = false;
    if (block.list == BlockList::Cached) {
      blocks.moveTo(block, BlockList::Cached);
    } else if (canBeRequested(block) && block.list != BlockList::Wanted) {
      if (blocks.readAheadBytes() + block.used > max_read_ahead_bytes) return false;
      blocks.moveTo(block, BlockList::Wanted);
      blocks.setReadAhead(block, true);
    }
    return true;
  };
  if (lane_index) return forEachUpcoming(*lane_index, visit);
  for (const Span* span = &head; span && visit(*span);) span = channel.queue.next(*span);
}

void workWithBodies(Core& core, std::function<bool()> work) {
  if (!core.paging.waiters.empty() || !work()) core.paging.waiters.push_back(std::move(work));
}

void freeMemoryFor(Core& core, std::uint64_t bytes) {
  dropWhile(core, false, [&] { return core.freeMemory() < bytes; });
}

void page(Core& core) {
  if (!core.transactions.journal) return;
  Paging& paging = core.paging;
  const Blocks& blocks = core.pool.blocks();
  if (core.now >= paging.extra_cache_until) paging.extra_cache_bytes = 0;
  const bool has_plenty = core.freeMemory() > core.config.max_memory_bytes / 2;
  dropWhile(core, has_plenty, [&] { return blocks.cachedBytes() > cacheLimitOf(core); });
  if (nextLoad(core) > core.now) return;
  if (core.now >= paging.retry_at) retryReads(core);
  if (!paging.problem.empty()) forgetPastProblem(core);
  const bool is_needed = !blocks.in(BlockList::Wanted).empty();
  if (!is_needed && (core.now < paging.check_at || blocks.in(BlockList::Unchecked).empty())) return;
  paging.check_at = core.now + (is_needed ? 10 : 1) * kCheckEveryMs;
  startLoad(core, is_needed ? BlockList::Wanted : BlockList::Unchecked);
}

void loaded(Core& core, const std::vector<BlockRead>& reads) {
  Paging& paging = core.paging;
  const std::vector<BlockPin> blocks = std::exchange(paging.loading, {});
  for (std::size_t index = 0; index < reads.size(); ++index)
    finishRead(core, *blocks[index], reads[index]);
  paging.reads += reads.size();
  core.transactions.compaction_waits = false;
  while (!paging.waiters.empty() && paging.waiters.front()()) paging.waiters.pop_front();
  if (!paging.problem.empty()) forgetPastProblem(core);
  publishUsage(core);
}

Millis nextLoad(const Core& core) {
  const Blocks& blocks = core.pool.blocks();
  if (!core.paging.loading.empty()) return kNever;
  if (!blocks.in(BlockList::Wanted).empty()) return core.now;
  return std::min(core.paging.retry_at,
                  blocks.in(BlockList::Unchecked).empty() ? kNever : core.paging.check_at);
}

}  // namespace headrace
