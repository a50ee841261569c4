#include "core/operations/recovery.h"

#include <algorithm>
#include <cstring>
#include <memory>
#include <optional>
#include <string>

#include "core/operations/channels.h"
#include "core/operations/durability.h"
#include "core/operations/failures.h"
#include "core/operations/gates.h"
#include "core/operations/groups.h"
#include "core/operations/keys.h"
#include "core/operations/lanes.h"
#include "core/operations/moves.h"
#include "core/operations/replacing.h"
#include "core/operations/storing.h"
#include "core/operations/subscriptions.h"
#include "core/operations/turns.h"

namespace headrace {
namespace {

// The first consumers have the disk to themselves.
constexpr Millis kCheckAfterMs = 1000;

template <typename Visit>
void forEachSubscription(Core& core, Visit visit) {
  for (auto& client : core.clients) {
    for (auto& entry : client.second.subscriptions) visit(entry.second);
  }
}

}  // namespace

Recovery::Recovery(Core& core, Journal& journal) : core_(core), keys_(core) {
  core_.transactions.journal = &journal;
  core_.transactions.clock_offset = core_.wall_offset;
  core_.ignores_limits = true;
  broker_died_ = keepError(core_, kBrokerDied);
  // There is only this one, so even a full disk takes it.
  broker_died_->is_confirmed = true;
}

Recovery::~Recovery() {
  for (const LoadedSpan& loaded : spans_) core_.pool.release(*loaded.span);
}

void Recovery::visit(const Record& record, LogPlace place) {
  std::visit([&](const auto& own) { load(own, place); }, record);
}

bool Recovery::isLatest(StoredId id) {
  std::uint64_t& bits = seen_[id / 64];
  const std::uint64_t bit = std::uint64_t{1} << (id % 64);
  return (std::exchange(bits, bits | bit) & bit) == 0;
}

// Only the time between the runs counts, however the wall clock was set during one.
void Recovery::load(const CommitRecord& record, LogPlace /*place*/) {
  if (std::exchange(has_commit_, true)) return;
  const Millis downtime_ms = std::max<Millis>(core_.toWallClock(core_.now) - record.wall_time, 0);
  core_.transactions.clock_offset = record.time + downtime_ms - core_.now;
  core_.transactions.last_commit = record;
  core_.entries.next_id = record.next_id;
}

void Recovery::load(const RemovalRecord& record, LogPlace /*place*/) { isLatest(record.id); }

Block& Recovery::blockWith(StoredId id) {
  const auto found = blocks_.find(id);
  if (found != blocks_.end()) return *found->second;
  return *blocks_.try_emplace(id, core_.pool.blocks(), core_.pool.blankBlock()).first->second;
}

void Recovery::load(const BlockRecord& record, LogPlace place) {
  if (!isLatest(record.id)) return;
  Block& block = blockWith(record.id);
  core_.entries.loaded(block, record.id, place);
  core_.pool.blocks().setUsed(block, record.bytes);
  core_.pool.blocks().setStored(block, record.bytes, true);
}

// The pieces come from the last to the first, and `stored` counts those that have come.
void Recovery::load(const PieceRecord& record, LogPlace place) {
  Blocks& blocks = core_.pool.blocks();
  const auto end = static_cast<std::uint32_t>(record.offset + record.data.size());
  if (isLatest(record.id)) {
    requireConsistent(record.offset + record.data.size() <= kMaxChunkBytes);
    Block& block = blockWith(record.id);
    blocks.reserve(block, end);
    blocks.setUsed(block, end);
    if (record.origin.starts_with(kGroupOrigin))
      block.group = std::make_shared<const std::string>(record.origin.substr(1));
  }
  const auto found = blocks_.find(record.id);
  if (found == blocks_.end() || !found->second->buffer) return;
  Block& block = *found->second;
  requireConsistent(end == block.used - block.stored);
  std::memcpy(block.buffer + record.offset, record.data.data(), record.data.size());
  blocks.setStored(block, block.used - record.offset, false);
  core_.entries.loaded(block, record.id, {place.position, block.log_bytes + place.bytes});
}

SharedError Recovery::errorWith(StoredId id) {
  if (id == 0) return nullptr;
  SharedError& error = errors_[id];
  if (!error) error = std::make_shared<ErrorText>(core_.counters, core_.entries, "");
  return error;
}

void Recovery::load(const ErrorRecord& record, LogPlace place) {
  if (record.id == 0 || !isLatest(record.id)) return;
  const SharedError error = errorWith(record.id);
  error->setText(record.text);
  error->is_confirmed = true;
  core_.entries.loaded(*error, record.id, place);
}

void Recovery::load(const SpanRecord& record, LogPlace place) {
  if (!isLatest(record.id)) return;
  requireConsistent(record.count > 0);
  const bool is_held = !record.holder.empty();
  requireConsistent(!is_held || (record.deliveries > 0 && !record.scheduled));
  const bool has_failed = record.in_flight && !is_held;
  Channel& channel = openChannel(core_, record.channel);
  Span& span =
      core_.pool.spanOver(blockWith(record.block), record.offset, {record.count, record.bytes});
  spans_.push_back({&span, record.retry_at, has_failed});
  if (is_held) {
    holders_[&span] = {std::string(record.holder), record.subscription, record.delivery,
                       !record.in_flight};
  }
  core_.entries.loaded(core_.pool.addEntry(span), record.id, place);
  span.channel = &channel;
  span.position = record.position;
  span.accepted_at = core_.fromStoredClock(record.accepted_at);
  span.spread_ms = record.spread_ms;
  span.has_true_stamps = record.spread_ms > 0;
  span.ttl_ms = record.ttl_ms;
  span.scheduled = record.scheduled;
  span.deliveries = record.deliveries;
  span.stamp_origin = record.stamp_origin;
  span.replacement = record.replacement;
  const LaneChoice lane{record.lane, record.priority};
  requireConsistent(lane.name.size() <= kMaxNameBytes && lane.priority >= -kMaxPriority &&
                    lane.priority <= kMaxPriority);
  if (!lane.isPlain()) joinLane(core_, channel, span, lane);
  if (record.has_turn) turns_.push_back(&span);
  if (has_failed || record.maybe_poison) span.maybe_poison = Poison::Broker;

  std::optional<Failure> failure;
  if (!record.failed_in.empty()) {
    failure = {std::string(record.failed_in),   record.failed_in_group_queue, record.failure_reason,
               errorWith(record.failure_error), record.failure_deliveries,    record.failed_at};
  }
  span.details = detailsWith(core_, std::move(failure),
                             has_failed ? broker_died_ : errorWith(record.last_error));
  keys_.load(record, span);
  requireConsistent(record.replacement == Replacement::None ||
                    (record.replacement <= Replacement::Behind && span.keys && span.count == 1));
}

void Recovery::load(const KeyRecord& record, LogPlace place) {
  if (isLatest(record.id)) keys_.load(record, place);
}

void Recovery::load(const KeyPageRecord& record, LogPlace place) {
  if (isLatest(record.id)) keys_.load(record, place);
}

void Recovery::load(const MembershipRecord& record, LogPlace place) {
  if (isLatest(record.id)) groupLoad(core_, record, place);
}

void Recovery::load(const GateRecord& record, LogPlace place) {
  if (isLatest(record.id)) loadGate(core_, record, place);
}

void Recovery::restoreBlocks() {
  Blocks& blocks = core_.pool.blocks();
  std::vector<Block*> in_order;
  for (const auto& entry : blocks_) in_order.push_back(&*entry.second);
  std::sort(in_order.begin(), in_order.end(),
            [](const Block* a, const Block* b) { return a->stored_id < b->stored_id; });
  for (Block* block : in_order) {
    requireConsistent(block->isStored() && block->stored == block->used);
    for (const Span& span : block->spans) {
      requireConsistent(std::uint64_t{span.offset} + span.bytes +
                            std::uint64_t{span.count} * kRecordBytes <=
                        block->used);
    }
    block->data = block->buffer;
    // A commit that was cut short may have sealed one that is still in pieces.
    block->may_have_row = true;
    blocks.moveTo(*block, block->is_sealed ? BlockList::Unchecked : BlockList::Cached);
    if (block->spans.empty()) blocks_.erase(StoredId{block->stored_id});
  }
  std::exchange(blocks_, {});
}

void Recovery::restore(std::uint64_t log_end) {
  core_.transactions.log_end = log_end;
  std::exchange(seen_, {});
  for (const auto& entry : std::exchange(errors_, {})) {
    if (!entry.second->isStored()) entry.second->setText(kErrorNotKept);
  }
  restoreBlocks();
  keys_.restoreWindows();
  std::sort(spans_.begin(), spans_.end(), [](const LoadedSpan& a, const LoadedSpan& b) {
    return a.span->position > b.span->position;
  });
  for (; !spans_.empty(); spans_.pop_back()) restore(spans_.back());
  spans_.shrink_to_fit();
  for (; !turns_.empty(); turns_.pop_back()) {
    const Span& span = *turns_.back();
    if (span.channel->lane_index) restoreTurn(*span.channel->lane_index, queueOf(span));
  }
  keys_.finish();
  std::exchange(holders_, {});
}

void Recovery::restore(const LoadedSpan& loaded) {
  Span& span = *loaded.span;
  Channel& channel = *span.channel;
  requireConsistent(span.position >= channel.next_position);
  if (span.keys) keys_.restore(span);
  channel.next_position = span.position;
  append(core_, channel, span, span.ttl_ms);
  core_.positions_used = std::max(core_.positions_used, channel.next_position);
  core_.counters.accepted += span.count;
  countStored(core_, span);
  if (span.replacement != Replacement::None) replacements_.emplace_back(&channel, span.position);
  if (const auto holder = holders_.find(&span); holder != holders_.end())
    return holdForAbsentClient(core_, span, holder->second);
  if (loaded.was_in_flight && span.deliveries >= channel.rule.max_deliveries)
    exhausted_.emplace_back(&channel, span.position);
  const Millis due = span.scheduled ? span.accepted_at : core_.fromStoredClock(loaded.retry_at);
  if (span.scheduled || (loaded.retry_at != 0 && due > core_.now)) return delay(core_, span, due);
  requeue(core_, span);
}

void Recovery::resumeReplacements() {
  for (const auto& [channel, position] : replacements_) {
    Span* span = firstWaitingFrom(*channel, position);
    if (!span || span->position != position) continue;
    detach(core_, *span, whole(*span));
    if (span->replacement == Replacement::Pending) replaceOthers(core_, *span);
    releaseReplacement(core_, firstKeyLike(core_, *span));
    enqueue(core_, *span);
  }
}

// A client may have the id of a message that has left, which must not come to name another of the
// same batch. So each run takes its positions from far beyond the last run's.
void Recovery::skipPositions() {
  constexpr std::uint64_t kPositionsPerMs = 256;
  const auto time = static_cast<std::uint64_t>(std::max<Millis>(core_.toStoredClock(core_.now), 0));
  core_.positions_used = std::max(core_.positions_used, time * kPositionsPerMs);
  const SlotTable<Channel>& channels = core_.channels.slots();
  for (std::size_t slot = 0; slot < channels.slotCount(); ++slot) {
    if (Channel* channel = channels.at(slot)) channel->next_position = core_.positions_used;
  }
}

void Recovery::finish(const CommitResult& status) {
  skipPositions();
  noteDiskStatus(core_, status);
  core_.paging.check_at = core_.now + kCheckAfterMs;
  for (const auto& [channel, position] : exhausted_) {
    Span& span = *channel->queue.firstFrom(position);
    deadLetter(core_, detach(core_, span, whole(span)), FailureReason::Attempts, kBrokerDied);
  }
  resumeReplacements();
  startWaitingForHolders(core_);
  broker_died_.reset();
  core_.ignores_limits = false;
  publishUsage(core_);
}

void stopDelivering(Core& core) {
  core.is_stopping = true;
  // A disk that refused the last commit may have room by now.
  core.transactions.open.has_changes = true;
  core.transactions.resume_at = 0;
  forEachSubscription(core,
                      [&](Subscription& subscription) { returnReserved(core, subscription); });
}

void releaseDeliveries(Core& core) {
  core.has_released_deliveries = true;
  forEachSubscription(core, [&](const Subscription& subscription) {
    for (const Span& span : subscription.held) storeChange(core, span);
  });
}

}  // namespace headrace
