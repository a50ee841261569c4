#pragma once

#include <cstdint>
#include <deque>
#include <functional>
#include <optional>
#include <string>
#include <unordered_set>
#include <utility>
#include <vector>

#include "core/memory/blocks.h"
#include "core/model/client_sink.h"
#include "core/model/journal.h"

namespace headrace {

// An answer to a client that waits for a commit.
struct DeferredAnswer {
  std::uint32_t client = 0;
  // Is given null if the commit succeeded.
  std::function<void(ClientSink& sink, const Refusal* failure)> tell;
  // A send is undone if its commit fails. Other changes stay, and are written again.
  bool is_send = false;
  bool was_retried = false;
};

// A block that a commit writes to.
struct BlockWrite {
  BlockPin block;
  // The block's size, once the commit has begun.
  std::uint32_t bytes = 0;
  bool seals = false;
};

// A client's serial, and the id of one of its subscriptions. Either may be gone.
using SubscriptionKey = std::pair<std::uint32_t, SubscriptionId>;

// These two are as they were before a replacement, and become so again if that is refused.
struct FormerWindow {
  std::string channel;
  std::string key;
  Millis end = 0;
};
struct FormerSerial {
  std::string name;
  // kNever if there was none.
  Millis ends_at = kNever;
  std::uint64_t serial = 0;
};

// All that waits for one commit.
struct Transaction {
  bool empty() const { return !has_changes && answers.empty(); }

  // Some changes, such as the joining of two spans, start no commit and wait for the next.
  bool has_changes = false;
  // Those with spans that are being stored.
  std::vector<Channel*> channels;
  // Those with reserved spans.
  std::vector<SubscriptionKey> subscriptions;
  std::vector<FormerWindow> windows;
  std::vector<FormerSerial> serials;
  std::vector<DeferredAnswer> answers;
  std::vector<BlockWrite> blocks;

  // The rest is set when it is committed.
  Millis began_at = 0;
  CommitRequest request;
  // Unset if it has no records.
  std::optional<CommitRecord> record;
  std::uint64_t log_end = 0;
  std::vector<StoredId> removed;
  // It takes entries that had been postponed.
  bool has_resumed = false;
  // Those that it is the first to store.
  std::vector<SharedError> errors;
  // The unused blocks at the front of their list that it deletes, and those behind them whose
  // spans it removes.
  std::uint32_t deleted_blocks = 0;
  std::uint32_t freed_blocks = 0;
  // Memory that the journal takes for its records.
  std::uint64_t copied_bytes = 0;
};

// The core's side of writing to storage.
struct Transactions {
  // Null without a data directory.
  Journal* journal = nullptr;
  // For reports. Empty without a data directory.
  std::function<StorageStatus()> storage_status;
  Transaction open;
  std::optional<Transaction> committing;
  // Of the last commit.
  CommitResult result;
  // When a disk that lacks room is next tried.
  Millis retry_at = kNever;
  // No postponed entry is tried again before this.
  Millis resume_at = 0;

  // The number of `open`. All changes of the transactions below `stored_number` are stored.
  std::uint64_t open_number = 0;
  std::uint64_t stored_number = 0;
  // They may have reserved spans that wait for no commit.
  std::vector<SubscriptionKey> deliverable;
  // While a commit's answers are given: those of its spans that took another's place.
  std::unordered_set<StoredId> replacers;
  // Counts the changes, so that a caller can tell whether an op made any.
  std::uint64_t changes = 0;
  // The same for the spans that were copied from memory to a block.
  std::uint64_t copies = 0;

  // What the disk is known to have.
  CommitRecord last_commit;
  std::uint64_t log_end = 1;
  // The unused blocks at the front of their list that no stored span needs.
  std::uint32_t deletable_blocks = 0;
  // The stored clock less the core's.
  Millis clock_offset = 0;
  // In stored spans.
  std::uint64_t messages = 0;
  std::uint64_t body_bytes = 0;
  // The name of each one's lane.
  std::uint64_t lane_bytes = 0;

  // What compaction may still copy before the next commit.
  std::uint64_t compactable_bytes = 0;
  // It can go no further until a commit or a load ends.
  bool compaction_waits = false;
};

// The core's side of reading from storage.
struct Paging {
  // The blocks of the load that is running.
  std::vector<BlockPin> loading;
  // Work that needs cold spans, in its order. The first is called after each load, until it returns
  // true.
  std::deque<std::function<bool()>> waiters;
  // Why the unreadable blocks are, and when they are next tried.
  std::string problem;
  Millis retry_at = kNever;
  // When the next unchecked blocks are read.
  Millis check_at = 0;
  // What the cache has grown by, because blocks had to be read again, and until when.
  std::uint64_t extra_cache_bytes = 0;
  Millis extra_cache_until = 0;
  std::uint64_t reads = 0;
  std::uint64_t damaged_messages = 0;
  bool has_met_damage = false;
};

}  // namespace headrace
