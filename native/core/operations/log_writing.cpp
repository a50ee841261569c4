#include "core/operations/log_writing.h"

#include <algorithm>
#include <string>
#include <utility>

#include "core/model/stored_keys.h"
#include "core/model/stored_starts.h"
#include "core/operations/reclaiming.h"
#include "core/operations/storing.h"
#include "core/operations/turns.h"

namespace headrace {
namespace {

// The waste that any log may have, and the unsealed records.
constexpr std::uint64_t kLogSlackBytes = std::uint64_t{256} * kKiB;
constexpr std::uint64_t kUnsealedSlackBytes = std::uint64_t{4} * kMiB;
// A commit's upkeep writes this much, and twice its own records.
constexpr std::uint64_t kUpkeepSliceBytes = std::uint64_t{2} * kMaxChunkBytes;
// And it deletes this many blocks more than it writes.
constexpr std::uint32_t kDeletionSliceBlocks = 64;
constexpr Millis kResumeAfterFailureMs = 5000;

// Null if there is none. A loose span only reads, and its channel may have gone.
const Channel* anyChannelOf(const Block& block) {
  for (const Span& span : block.spans) {
    if (span.state != SpanState::Loose) return span.channel;
  }
  return nullptr;
}

std::string originOf(const Block& block) {
  if (block.group) return kGroupOrigin + *block.group;
  const Channel* channel = anyChannelOf(block);
  return channel ? channel->name : std::string();
}

bool waitsForItsBlock(const Span& span) {
  return span.chunk->is_block && blockOf(span).is_postponable &&
         blockOf(span).entry_state != EntryState::Written;
}

bool isLogWasteful(const Core& core, std::uint64_t log_bytes, std::uint64_t unsealed_bytes) {
  return log_bytes > 2 * core.entries.liveBytes() + kLogSlackBytes ||
         unsealed_bytes > std::max(kUnsealedSlackBytes, core.pool.blocks().usedBytes() / 4);
}

// A dead letter's key is stored again, while its window keeps the first copy.
std::uint64_t reserveOf(const Core& core) {
  return kLogSlackBytes + 4 * kUpkeepSliceBytes + core.pool.blocks().unsealedBytes() +
         (core.entries.headerBytes() + core.entries.keyBytes()) * 3 / 2 +
         kReservePerMessageBytes * core.transactions.messages + 2 * core.transactions.lane_bytes;
}

// With its checksums, or its part of the reserve.
std::uint64_t roomToResume(const Entry& entry) {
  if (entry.entry_kind == EntryKind::Error)
    return 3 * static_cast<const ErrorText&>(entry).text.size();
  const auto& block = static_cast<const Block&>(entry);
  return std::uint64_t{block.used} * 3 / 2;
}

bool canResume(const Core& core, std::uint64_t spare_bytes) {
  const Entry* first = core.entries.postponed().front();
  if (!first || core.now < core.transactions.resume_at || roomToResume(*first) > spare_bytes)
    return false;
  return first->entry_kind == EntryKind::Block ? roomToStore(core) > 0 : canStore(core);
}

class TransactionWriter {
 public:
  TransactionWriter(Core& core, Transaction& transaction)
      : core_(core),
        entries_(core.entries),
        blocks_(core.pool.blocks()),
        journal_(*core.transactions.journal),
        transaction_(transaction),
        start_(core.transactions.log_end),
        room_bytes_(core.transactions.result.room_bytes),
        unsealed_bytes_(blocks_.unsealedBytes()) {
    // An error's text comes to be stored twice, and reserved for once more.
    optional_bytes_ = (room_bytes_ - std::min(room_bytes_, reserveOf(core))) / 3;
  }

  void run() {
    for (const BlockWrite& write : std::exchange(transaction_.blocks, {}))
      writeNewRecords(*write.block);
    resumePostponed();
    writeChanged();
    transaction_.removed = std::exchange(entries_.removed, {});
    for (const StoredId id : transaction_.removed) journal_.write(RemovalRecord{id});
    rewriteOldest();
    deleteUnusedBlocks();
    finish();
  }

 private:
  std::uint64_t writtenBytes() const { return journal_.end() - start_ + sealed_bytes_; }
  std::uint64_t keepFrom() const {
    const Entry* oldest = entries_.written().front();
    return oldest ? oldest->log_position : start_;
  }

  void writeNewRecords(Block& block) {
    block.has_new_records = false;
    if (block.spans.empty()) return;
    transaction_.request.adds = true;
    if (block.stored == 0 && block.used >= kWorthSealingBytes) entries_.change(block);
    if (block.entry_state == EntryState::Changed) return;
    const std::string origin = originOf(block);
    const LogPlace place = journal_.write(PieceRecord{
        block.stored_id,
        block.stored,
        origin,
        {reinterpret_cast<const char*>(block.data) + block.stored, block.used - block.stored}});
    piece_bytes_ += place.bytes;
    if (block.stored == 0) {
      entries_.wrote(block, place);
    } else if (block.appender) {
      entries_.setLogBytes(block, block.log_bytes + place.bytes);
    }
    transaction_.blocks.push_back({{blocks_, block}, block.used, false});
  }

  void resumePostponed() {
    std::uint64_t left_bytes = core_.transactions.result.spare_bytes;
    while (canResume(core_, left_bytes)) {
      Entry& entry = *entries_.postponed().front();
      left_bytes -= roomToResume(entry);
      transaction_.has_resumed = true;
      entries_.change(entry);
    }
  }

  void writeChanged() {
    while (Entry* entry = entries_.changed().front()) write(*entry);
  }

  // Upkeep never takes more than half of the room that the rest of the commit leaves.
  void rewriteOldest() {
    const std::uint64_t own_bytes = journal_.end() - start_;
    const std::uint64_t left_bytes = room_bytes_ - std::min(room_bytes_, own_bytes);
    const std::uint64_t end_bytes =
        writtenBytes() + std::min(kUpkeepSliceBytes + 2 * own_bytes, left_bytes / 2);
    while (keepFrom() < start_ &&
           isLogWasteful(core_, journal_.end() - keepFrom(), unsealed_bytes_)) {
      Entry& oldest = *entries_.written().front();
      const bool is_block = oldest.entry_kind == EntryKind::Block;
      const Block* block = is_block ? &static_cast<Block&>(oldest) : nullptr;
      if (writtenBytes() + (block && !block->is_sealed ? block->used : oldest.log_bytes) >
          end_bytes)
        break;
      write(oldest);
    }
    writeChanged();
  }

  void deleteUnusedBlocks() {
    const Blocks::Members& unused = blocks_.in(BlockList::Unused);
    const std::uint32_t deletable = core_.transactions.deletable_blocks;
    transaction_.freed_blocks = unused.size() - deletable;
    transaction_.deleted_blocks = std::min(
        deletable, kDeletionSliceBlocks + static_cast<std::uint32_t>(transaction_.blocks.size()));
    const Block* block = unused.front();
    for (std::uint32_t done = 0; done < transaction_.deleted_blocks; ++done) {
      journal_.deleteRow(block->stored_id);
      block = unused.next(*block);
    }
  }

  void finish() {
    const CommitRecord& last = core_.transactions.last_commit;
    const CommitRecord record{last.number + 1, keepFrom(), entries_.next_id,
                              core_.toStoredClock(core_.now), core_.toWallClock(core_.now)};
    const bool shortens_log =
        record.keep_from > last.keep_from &&
        isLogWasteful(core_, start_ - last.keep_from, blocks_.unsealedBytes());
    if (journal_.end() > start_ || shortens_log ||
        record.wall_time - record.time != last.wall_time - last.time) {
      journal_.write(transaction_.record.emplace(record));
    }
    transaction_.log_end = journal_.end();
    transaction_.copied_bytes = journal_.end() - start_;
    transaction_.request.reserve_bytes = reserveOf(core_) + piece_bytes_;
    if (const Entry* postponed = entries_.postponed().front())
      transaction_.request.wanted_bytes += kUpkeepSliceBytes + roomToResume(*postponed);
  }

  void write(Entry& entry) {
    switch (entry.entry_kind) {
      case EntryKind::Span:
        return writeSpan(static_cast<SpanEntry&>(entry).span);
      case EntryKind::Block:
        return writeBlock(static_cast<Block&>(entry));
      case EntryKind::KeyPage:
        return writeKeys(static_cast<KeyPage&>(entry));
      case EntryKind::ReplacementSerial: {
        const auto& taken = static_cast<ReplacementSerial&>(entry);
        return put(entry, KeyRecord{taken.stored_id, taken.channel(), taken.key(), dueOf(taken),
                                    taken.serial});
      }
      case EntryKind::Membership: {
        const auto& member = static_cast<Membership&>(entry);
        return put(entry, MembershipRecord{member.stored_id, member.group.name, member.channel.name,
                                           dueOf(member), member.capacity});
      }
      case EntryKind::Error:
        return writeError(static_cast<ErrorText&>(entry));
      case EntryKind::Gate:
        return writeGate(static_cast<Gate&>(entry));
    }
  }

  void put(Entry& entry, const Record& record) { entries_.wrote(entry, journal_.write(record)); }
  Millis dueOf(const Timer& timer) const { return core_.toStoredClock(core_.timers.dueOf(timer)); }

  void writeBlock(Block& block) {
    if (block.is_postponable && block.list != BlockList::Unused) {
      if (roomToStore(core_) == 0) return entries_.moveTo(block, EntryState::Postponed);
      transaction_.request.adds = true;
    }
    if (!block.is_sealed && block.list != BlockList::Unused) seal(block);
    put(block, BlockRecord{block.stored_id, block.used});
  }

  void seal(Block& block) {
    if (block.appender) block.appender->close();
    if (block.is_postponable) {
      for (const Span& span : block.spans) core_.pool.changeEntry(span);
    }
    block.may_have_row = true;
    blocks_.moveTo(block, BlockList::None);
    journal_.seal(block.stored_id, originOf(block), {block.data, block.used});
    sealed_bytes_ += block.used;
    unsealed_bytes_ -= block.stored;
    transaction_.blocks.push_back({{blocks_, block}, block.used, true});
  }

  // For what the reserve does not cover. Returns false if a full disk has no room for it.
  bool takeOptionalRoom(std::uint64_t bytes) {
    if (!canStore(core_) && bytes > optional_bytes_) return false;
    optional_bytes_ -= std::min(optional_bytes_, bytes);
    return true;
  }

  void writeGate(Gate& gate) {
    constexpr std::uint64_t kNumbersBytes = 16;
    StoredStartsWriter starts;
    for (const RecentStarts::Slice& slice : gate.starts.slices())
      starts.add({core_.toStoredClock(slice.at), slice.count});
    // They are delivered when this commit ends, which may be the last.
    if (gate.limits.hasRate() && gate.reserved > 0)
      starts.add({core_.toStoredClock(core_.now), gate.reserved});
    // Its next start tries again.
    if (!gate.name.empty() &&
        !takeOptionalRoom(kNumbersBytes + gate.name.size() + starts.data().size())) {
      return entries_.moveTo(gate, EntryState::None);
    }
    put(gate,
        GateRecord{gate.stored_id, gate.channel.name, gate.name, gate.is_paused, starts.data()});
  }

  void writeError(ErrorText& error) {
    if (!error.is_confirmed) {
      if (!takeOptionalRoom(error.text.size()))
        return entries_.moveTo(error, EntryState::Postponed);
      transaction_.errors.push_back(error.shared_from_this());
    }
    put(error, ErrorRecord{error.stored_id, error.text});
  }

  StoredId idOf(const SharedError& error) {
    if (error && !error->isStored()) entries_.add(*error);
    return error ? error->stored_id : 0;
  }

  StoredId idOf(KeyPage* page) {
    if (!page) return 0;
    if (!page->isStored()) entries_.add(*page);
    if (page->entry_state == EntryState::None) entries_.change(*page);
    return page->stored_id;
  }

  void writeKeys(KeyPage& page) {
    KeySet numbers = 0;
    bool has_window = false;
    stored_keys_.clear();
    forEachNumber(page.kept(), [&](std::uint32_t number) {
      const KeyRef key{&page, number};
      const bool is_open = key.windowEnd() > core_.now;
      if (!is_open && !key.hasMessage()) return;
      has_window = has_window || is_open;
      numbers |= keySetOf(number);
      stored_keys_.add({key.text(), is_open ? core_.toStoredClock(key.windowEnd()) : 0,
                        key.hasMessage() ? page.header(number) : RecordHeader{}});
    });
    // Its spans bring it along. Such a page has those of one block.
    if (!has_window && !page.spans.empty() && waitsForItsBlock(*page.spans.front()))
      return entries_.moveTo(page, EntryState::None);
    put(page, KeyPageRecord{page.stored_id, numbers, page.channel, stored_keys_.data()});
  }

  void writeSpan(const Span& span) {
    // Its block brings it along.
    if (waitsForItsBlock(span)) return entries_.moveTo(*span.entry, EntryState::None);
    const bool backs_off = span.state == SpanState::Delayed && !span.scheduled;
    SpanRecord record{.id = span.entry->stored_id,
                      .block = blockOf(span).stored_id,
                      .offset = span.offset,
                      .count = span.count,
                      .bytes = span.bytes,
                      .position = span.position,
                      .accepted_at = core_.toStoredClock(span.accepted_at),
                      .spread_ms = span.spread_ms,
                      .channel = span.channel->name,
                      .ttl_ms = span.ttl_ms,
                      .scheduled = span.scheduled,
                      .deliveries = span.deliveries,
                      .in_flight = span.holder != nullptr,
                      .maybe_poison = span.maybe_poison != Poison::None,
                      .retry_at = backs_off ? dueOf(span) : 0,
                      .stamp_origin = span.stamp_origin,
                      .replacement = span.replacement,
                      .key_page = idOf(span.keys),
                      .first_key = span.first_key,
                      .lane = laneOf(span).name,
                      .priority = laneOf(span).priority,
                      .has_turn = &span == turnToStore(*span.channel)};
    if (span.holder) addHolder(record, span);
    if (span.details) addDetails(record, *span.details);
    put(*span.entry, record);
  }

  void addHolder(SpanRecord& record, const Span& span) const {
    const Subscription& holder = *span.holder;
    if (holder.client.can_return) {
      record.holder = holder.client.identity.name;
      record.subscription = holder.id;
      record.delivery = span.number;
    }
    const bool is_released =
        isAbsent(holder.client) ? span.maybe_poison == Poison::None : core_.has_released_deliveries;
    if (!is_released) return;
    record.in_flight = record.maybe_poison = false;
    if (!holder.client.can_return) record.deliveries = deliveriesAfterRelease(span);
  }

  void addDetails(SpanRecord& record, const Details& details) {
    record.last_error = idOf(details.last_error);
    if (!details.failure) return;
    const Failure& failure = *details.failure;
    record.failed_in = failure.channel;
    record.failed_in_group_queue = failure.in_group_queue;
    record.failure_reason = failure.reason;
    record.failure_error = idOf(failure.error);
    record.failure_deliveries = failure.deliveries;
    record.failed_at = failure.at;
  }

  Core& core_;
  Entries& entries_;
  Blocks& blocks_;
  Journal& journal_;
  Transaction& transaction_;
  const std::uint64_t start_;
  const std::uint64_t room_bytes_;
  std::uint64_t unsealed_bytes_;
  std::uint64_t sealed_bytes_ = 0;
  // They count as unsealed only once this commit is stored.
  std::uint64_t piece_bytes_ = 0;
  // What a full disk has for the texts of errors, and the starts of lanes.
  std::uint64_t optional_bytes_ = 0;
  StoredKeyWriter stored_keys_;
};

void deleteBlocks(Core& core, std::uint32_t count) {
  Blocks& blocks = core.pool.blocks();
  for (; count > 0; --count) blocks.destroy(*blocks.in(BlockList::Unused).front());
}

}  // namespace

void writeTransaction(Core& core, Transaction& transaction) {
  core.transactions.journal->begin(core.transactions.log_end);
  if (core.transactions.result.state != DiskState::Failed)
    return TransactionWriter(core, transaction).run();
  // Nothing will be written again, so nothing waits to be.
  deleteBlocks(core, core.pool.blocks().in(BlockList::Unused).size());
  core.entries.removed.clear();
}

void noteWritten(Core& core, Transaction& transaction) {
  Transactions& transactions = core.transactions;
  Blocks& blocks = core.pool.blocks();
  transactions.log_end = transaction.log_end;
  if (transaction.record) transactions.last_commit = *transaction.record;
  for (const SharedError& error : transaction.errors) error->is_confirmed = true;
  for (const BlockWrite& write : transaction.blocks) {
    Block& block = *write.block;
    blocks.setStored(block, write.bytes, write.seals);
    block.is_postponable = false;
    if (block.stored == block.used) blocks.moveTo(block, BlockList::Cached, block.is_first_to_go);
  }
  deleteBlocks(core, transaction.deleted_blocks);
  transactions.deletable_blocks += transaction.freed_blocks;
  transactions.deletable_blocks -= transaction.deleted_blocks;
}

void noteNotWritten(Core& core, Transaction& transaction) {
  Entries& entries = core.entries;
  // One that seemed to fit has not, and each try refuses the sends that come with it.
  if (transaction.has_resumed) core.transactions.resume_at = core.now + kResumeAfterFailureMs;
  entries.removed.insert(entries.removed.end(), transaction.removed.begin(),
                         transaction.removed.end());
  for (Entry* entry = entries.written().back();
       entry && entry->log_position >= core.transactions.log_end;
       entry = entries.written().back()) {
    entries.change(*entry);
  }
}

void dropNewRecords(Core& core, Transaction& transaction) {
  for (const BlockWrite& write : std::exchange(transaction.blocks, {})) {
    Block& block = *write.block;
    block.has_new_records = false;
    if (block.appender) block.appender->close();
    // Otherwise it has no spans left, or holds no send.
    if (block.stored == 0) continue;
    core.pool.blocks().setUsed(block, block.stored);
    core.pool.blocks().moveTo(block, BlockList::Cached);
  }
}

bool canResumePostponed(const Core& core) {
  return canResume(core, core.transactions.result.spare_bytes);
}

bool needsUpkeep(const Core& core) {
  const Transactions& transactions = core.transactions;
  const CommitRecord& last = transactions.last_commit;
  if (!core.pool.blocks().in(BlockList::Unused).empty()) return true;
  if (core.wall_offset - transactions.clock_offset != last.wall_time - last.time) return true;
  if (canResumePostponed(core)) return true;
  // With less room a commit might get nowhere, and is left to the retries of a full disk.
  return transactions.result.room_bytes >= 2 * kUpkeepSliceBytes &&
         isLogWasteful(core, transactions.log_end - last.keep_from,
                       core.pool.blocks().unsealedBytes());
}

}  // namespace headrace
