#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <span>
#include <string>

#include "storage/marker.h"
#include "storage/rows.h"
#include "storage/sqlite.h"
#include "storage/storage_error.h"

namespace headrace {

struct DatabaseOptions {
  std::string path;
  // A commit that confirms something is synced before it returns. Any other is synced soon after.
  bool syncs_always = true;
  // One of SQLite's file layers, or null for the real disk.
  const char* vfs = nullptr;
};

// The stored state of one broker: SQLite with a write-ahead log. It has no thread and no clock.
class Database {
 public:
  // The marker must exist. If it says so, the database is empty and gets its tables. Otherwise no
  // file is changed until `load` has found all of them intact. Both throw StorageError.
  explicit Database(const DatabaseOptions& options);
  void load(StoreVisitor& visitor, const std::function<void(std::size_t bytes)>& on_row);
  StoredId nextId() const { return rows_.summary().next_id; }

  // None of these throws: a failure shows in the result, and in `status`.
  CommitResult commit(const Changes& changes, Millis now);
  // Syncs, checkpoints, compacts and shrinks, as far as each is due. Returns whether it did
  // anything.
  bool maintain(Millis now);
  Millis nextMaintenance() const;
  void close();

  // `is_stored` is false if there are changes that could not be written.
  const CommitResult& status() const { return status_; }
  std::uint64_t commits() const { return commits_; }
  std::uint64_t syncs() const { return syncs_; }

 private:
  // What the database's file has room for. Each includes those before it.
  enum class Reserve : std::uint8_t { Pages, Progress, Sends };

  static sqlite::Connection connect(const DatabaseOptions& options, Marker& marker);

  void guarded(const std::function<void()>& work);
  void resumeIfRoom();
  void writeChanges();
  void write(
      std::span<const StoredId> ids, const std::function<void()>& work = [] {});
  void transact(std::span<const StoredId> ids, const std::function<void()>& work);
  void reserveFor(Reserve room);
  void sync();
  bool needsCheckpoint() const;
  void checkpoint(int mode);
  void reserveLog();
  bool shrink(bool is_idle);

  const DatabaseOptions options_;
  Marker marker_;
  sqlite::Connection connection_;
  Rows rows_;
  sqlite::Statement begin_;
  sqlite::Statement commit_;
  CommitResult status_;
  // The clause within its `problem`.
  std::string cause_;
  std::uint64_t commits_ = 0;
  std::uint64_t syncs_ = 0;
  // The database's size that the file system has set room aside for.
  std::uint64_t reserved_bytes_ = 0;
  int log_pages_ = 0;
  int log_commits_ = 0;
  Millis last_commit_at_ = 0;
  Millis sync_at_ = kNever;
  Millis tidy_at_ = 0;
};

}  // namespace headrace
