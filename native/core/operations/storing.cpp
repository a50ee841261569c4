#include "core/operations/storing.h"

#include <algorithm>
#include <cstring>
#include <utility>

namespace headrace {
namespace {

void noteChange(Core& core) {
  core.transactions.open.has_changes = true;
  ++core.transactions.changes;
}

// A backlog that fits in memory is let in whatever else fills the disk.
bool isShortOfSpace(const Core& core) {
  return core.transactions.result.is_short_of_space &&
         diskBytes(core) > core.config.max_memory_bytes;
}

void copyToOwnBlock(Core& core, Span& span) {
  const std::uint32_t bytes = storedBytes(whole(span));
  Block& block = core.pool.newBlock(bytes, span.chunk->group);
  std::memcpy(block.data, span.chunk->data + span.offset, bytes);
  core.pool.blocks().setUsed(block, bytes);
  block.is_postponable = true;
  ++core.transactions.copies;
  core.entries.change(block);
  core.pool.rebase(span, block, 0, span.bytes);
}

}  // namespace

Span& writeToStore(Core& core, Appender& appender, Messages& messages,
                   const ChunkPool::GroupName& group) {
  Span& span = core.pool.writeToBlock(appender, messages, core.now, group);
  Block& block = blockOf(span);
  if (!std::exchange(block.has_new_records, true))
    core.transactions.open.blocks.push_back({{core.pool.blocks(), block}});
  core.transactions.open.has_changes = true;
  return span;
}

void countStored(Core& core, const Span& span) {
  core.transactions.messages += span.count;
  core.transactions.body_bytes += span.bytes;
  core.transactions.lane_bytes += laneOf(span).name.size() * span.count;
}

void store(Core& core, Entry& entry) {
  core.entries.add(entry);
  noteChange(core);
}

void store(Core& core, Span& span) {
  if (span.isStored()) return storeChange(core, span);
  if (!span.chunk->is_block) copyToOwnBlock(core, span);
  countStored(core, span);
  store(core, core.pool.addEntry(span));
}

void storeChange(Core& core, const Span& span) {
  if (!span.isStored()) return;
  core.pool.changeEntry(span);
  noteChange(core);
}

void unstore(Core& core, Entry& entry) {
  if (!entry.isStored()) return;
  core.entries.remove(entry);
  noteChange(core);
}

void unstore(Core& core, Span& span) {
  if (!span.isStored()) return;
  core.transactions.messages -= span.count;
  core.transactions.body_bytes -= span.bytes;
  core.transactions.lane_bytes -= laneOf(span).name.size() * span.count;
  core.pool.removeEntry(span);
  noteChange(core);
}

void storeUpkeep(Core& core, Entry& entry) {
  core.entries.change(entry);
  // After a commit that failed, it waits for the retry.
  if (core.transactions.result.is_stored) core.transactions.open.has_changes = true;
}

std::uint64_t diskBytes(const Core& core) {
  const Blocks& blocks = core.pool.blocks();
  const Transactions& transactions = core.transactions;
  // The first is too high by what a group's members share, and the second by what is finished.
  const std::uint64_t record_bytes =
      std::min(transactions.body_bytes + kRecordBytes * transactions.messages, blocks.usedBytes());
  return record_bytes + core.entries.headerBytes() +
         (kStoredOverheadBytes - kRecordBytes) * transactions.messages;
}

std::uint64_t roomToStore(const Core& core) {
  if (!canStore(core) || isShortOfSpace(core)) return 0;
  return core.config.max_disk_bytes - std::min(core.config.max_disk_bytes, diskBytes(core));
}

Refusal cannotStore(const Core& core) {
  if (!canStore(core)) return {Code::BrokerFull, core.transactions.result.problem};
  if (isShortOfSpace(core)) {
    return {Code::BrokerFull,
            "The disk of the data directory has under 5% free, and more than maxMemoryBytes (" +
                std::to_string(core.config.max_memory_bytes) +
                ") of messages are stored. Consume or purge messages, or free space on it."};
  }
  return {Code::BrokerFull, "The broker is at its maxDiskBytes limit of " +
                                std::to_string(core.config.max_disk_bytes) +
                                ". Consume or purge messages, or raise it."};
}

bool hasPostponedMessages(const Core& core) {
  for (const Entry& entry : core.entries.postponed()) {
    if (entry.entry_kind == EntryKind::Block) return true;
  }
  return false;
}

Refusal whyPostponed(const Core& core) {
  const std::string cause = roomToStore(core) == 0
                                ? cannotStore(core).what()
                                : "The disk of the data directory is nearly full.";
  return {Code::OutcomeUnknown,
          cause + " Messages that came from channels that are not durable are in memory alone."};
}

void publishUsage(const Core& core) {
  core.transactions.journal->publish({.stored_bytes = diskBytes(core),
                                      .reads = core.paging.reads,
                                      .damaged_messages = core.paging.damaged_messages,
                                      .is_short_of_space = isShortOfSpace(core),
                                      .read_problem = core.paging.problem});
}

}  // namespace headrace
