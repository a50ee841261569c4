#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "core/memory/details.h"
#include "core/memory/span.h"

// What the core asks of storage. All times here are on the wall clock.
namespace headrace {

// A run of messages, as they were when they entered their channel.
struct StoredRun {
  StoredId first = 0;
  std::string_view channel;
  std::string_view group;
  std::string_view key;
  const Failure* failure = nullptr;
  // For a scheduled run, when it is due.
  Millis accepted_at = 0;
  Millis ttl_ms = kNever;
  bool scheduled = false;
};

// The attempts that were made at stored messages.
struct Attempts {
  bool operator==(const Attempts&) const = default;

  std::uint32_t deliveries = 0;
  bool in_flight = false;
  bool maybe_poison = false;
  // The end of a wait between attempts, or 0.
  Millis due_at = 0;
  std::string last_error = {};
};

struct StoredKey {
  StoredId id = 0;
  std::string_view channel;
  std::string_view key;
  Millis expires_at = 0;
};

struct StoredMembership {
  StoredId id = 0;
  std::string_view group;
  std::string_view channel;
  Millis expires_at = kNever;
  std::uint32_t capacity = 0;
};

// Ids are added in rising order, with no gaps. A journal must not call back into the core.
class Journal {
 public:
  virtual ~Journal() = default;

  virtual void add(const StoredRun& run, const Span& messages) = 0;
  virtual void add(const StoredKey& key) = 0;
  virtual void add(const StoredMembership& membership) = 0;
  virtual void update(StoredId first, std::uint32_t count, const Attempts& attempts) = 0;
  virtual void remove(StoredId first, std::uint32_t count) = 0;
  // Starts to store all of the above as one transaction. Its result goes to `committed`, and there
  // is no other commit until then. With `confirms`, a client is to be told that it is safe.
  virtual void commit(bool confirms) = 0;
};

enum class DiskState : std::uint8_t {
  Working,
  // It takes nothing new. What was not written is tried again with the next commit.
  Full,
  // For good.
  Failed,
};

struct CommitResult {
  bool is_stored = true;
  DiskState state = DiskState::Working;
  // A whole sentence, unless the disk is working.
  std::string problem = {};
};

// What monitoring is told.
struct StorageStatus {
  DiskState state = DiskState::Working;
  std::string problem;
  std::uint64_t file_bytes = 0;
  // Of `file_bytes`, during the start.
  std::uint64_t loaded_bytes = 0;
  std::uint64_t commits = 0;
  std::uint64_t syncs = 0;
  std::uint64_t failed_commits = 0;
  // For how long the disk has been at its present piece of work, which may be a read.
  Millis busy_ms = 0;
  // What counts against `max_disk_bytes`.
  std::uint64_t stored_bytes = 0;
  // Blocks of bodies that were read back from the disk since the start.
  std::uint64_t reads = 0;
  // Found damaged while running. Each became a dead letter with an empty body.
  std::uint64_t damaged_messages = 0;
  // Sends are refused, as the stored bytes exceed `max_memory_bytes` and under 5% is free.
  bool is_short_of_space = false;
  // A whole sentence while reads fail and are being tried again; otherwise empty.
  std::string read_problem;
};

// Is given all that a store holds, in the order of the ids.
class StoreVisitor {
 public:
  virtual ~StoreVisitor() = default;
  virtual void visit(const StoredRun& run, const Messages& messages, const Attempts& attempts) = 0;
  virtual void visit(const StoredKey& key) = 0;
  virtual void visit(const StoredMembership& membership) = 0;
};

}  // namespace headrace
