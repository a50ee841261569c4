#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <utility>
#include <vector>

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

// All that waits for one commit.
struct Transaction {
  bool empty() const { return !has_changes && answers.empty(); }

  bool has_changes = false;
  // It covers the ids and the reservations below these. Set when it is committed.
  StoredId end_id = 0;
  std::uint64_t end_reservation = 0;
  // Those with spans that are being stored.
  std::vector<Channel*> channels;
  // Client serials and the ids of subscriptions that have reserved spans.
  std::vector<std::pair<std::uint32_t, SubscriptionId>> subscriptions;
  // The names of the keys that its sends have claimed.
  std::vector<std::string> keys;
  std::vector<DeferredAnswer> answers;
  // Memory that the journal takes for copies of group messages.
  std::uint64_t copied_bytes = 0;
};

// The core's side of storage.
struct Transactions {
  // Null without a data directory.
  Journal* journal = nullptr;
  // For reports. Empty without a data directory.
  std::function<StorageStatus()> storage_status;
  Transaction open;
  std::optional<Transaction> committing;
  DiskState state = DiskState::Working;
  std::string problem;
  // When a full disk is next tried.
  Millis retry_at = kNever;

  StoredId next_id = 1;
  std::uint64_t next_reservation = 0;
  // The first id and reservation of `open`.
  StoredId open_id = 1;
  std::uint64_t open_reservation = 0;
  // Counts the changes, so that a caller can tell whether an op made any.
  std::uint64_t changes = 0;
};

}  // namespace headrace
