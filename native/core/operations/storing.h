#pragma once

#include <cstdint>
#include <memory>
#include <string>

#include "core/model/core.h"

// Notes what the next commit must store, and says how much more the disk may take.
namespace headrace {

// What a stored message counts for against `max_disk_bytes`, beyond its body.
inline constexpr std::uint64_t kStoredOverheadBytes = 32;

// Like ChunkPool::write, for messages that are to be stored.
Span& writeToStore(Core& core, Appender& appender, Messages& messages,
                   const ChunkPool::GroupName& group = nullptr);

void store(Core& core, Entry& entry);
// A span that is not in a block gets one of its own.
void store(Core& core, Span& span);
// These do nothing to what is not stored. A commit writes an entry as it is by then.
void storeChange(Core& core, const Span& span);
void unstore(Core& core, Entry& entry);
void unstore(Core& core, Span& span);
// A change that is no op's own, so that no answer waits for it.
void storeUpkeep(Core& core, Entry& entry);

// Adds to the totals of what is stored.
void countStored(Core& core, const Span& span);
// What counts against `max_disk_bytes`.
std::uint64_t diskBytes(const Core& core);
inline bool canStore(const Core& core) {
  return core.transactions.result.state == DiskState::Working;
}
// How many more bytes of messages may be stored.
std::uint64_t roomToStore(const Core& core);
// Why no more can be.
Refusal cannotStore(const Core& core);
// Some that came from channels that are not durable are in memory alone, for lack of room.
bool hasPostponedMessages(const Core& core);
Refusal whyPostponed(const Core& core);
// Tells monitoring how things stand.
void publishUsage(const Core& core);

}  // namespace headrace
