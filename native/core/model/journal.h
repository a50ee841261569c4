#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "core/model/records.h"

// What the core asks of storage.
namespace headrace {

// Any message may come to have a record of its own, and the log may hold two of those.
inline constexpr std::uint64_t kReservePerMessageBytes = 48;

struct CommitRequest {
  // A client is to be told that it is safe.
  bool confirms = false;
  // It stores new messages, which must leave `reserve_bytes` free even on a full disk.
  bool adds = false;
  // The room that finishing, failing and purging all that is stored may take.
  std::uint64_t reserve_bytes = 0;
  // Room besides that, which upkeep could use if the disk has plenty.
  std::uint64_t wanted_bytes = 0;
  // A damaged block has been read, and its row is left where it is.
  bool has_met_damage = false;
  // The result is to tell whether the disk is short of space.
  bool checks_space = false;
};

enum class DiskState : std::uint8_t {
  Working,
  // It takes nothing new. Other changes use the reserve.
  Full,
  // For good.
  Failed,
};

struct CommitResult {
  // A commit is stored whole or not at all.
  bool is_stored = true;
  DiskState state = DiskState::Working;
  // A whole sentence, unless the disk is working.
  std::string problem = {};
  // What the files can take without growing.
  std::uint64_t room_bytes = 0;
  // The part of that which a working disk need not keep.
  std::uint64_t spare_bytes = 0;
  // Under 5% of the disk is free.
  bool is_short_of_space = false;
};

enum class ReadOutcome : std::uint8_t { Intact, Damaged, Failed };

// Storage fills in the buffer and all that follows it.
struct BlockRead {
  StoredId id = 0;
  std::span<std::uint8_t> buffer;
  ReadOutcome outcome = ReadOutcome::Intact;
  std::string origin = {};
  // Of a damaged block: the offsets of the records that are not, in their order.
  std::vector<std::uint32_t> intact = {};
  // Of a read that failed: a whole sentence.
  std::string problem = {};
};

// What only the core can tell monitoring.
struct StorageUsage {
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

// All that monitoring is told.
struct StorageStatus : StorageUsage {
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
};

// It must not call back into the core.
class Journal {
 public:
  virtual ~Journal() = default;

  // Starts a transaction, whose records follow the log's first `position`.
  virtual void begin(std::uint64_t position) = 0;
  virtual LogPlace write(const Record& record) = 0;
  // The records must not change until the commit's result.
  virtual void seal(StoredId block, std::string origin, std::span<const std::uint8_t> records) = 0;
  // No stored span may need the block, since this may happen even if the commit fails.
  virtual void deleteRow(StoredId block) = 0;
  // Where the log ends with all that has been written.
  virtual std::uint64_t end() const = 0;
  // Starts to store the transaction. Its result goes to `committed`, and there is no other until
  // then.
  virtual void commit(const CommitRequest& request) = 0;

  // Starts to read sealed blocks. They go to `loaded`, and there is no other load until then.
  virtual void load(std::vector<BlockRead> reads) = 0;
  virtual void publish(const StorageUsage& usage) = 0;
};

}  // namespace headrace
