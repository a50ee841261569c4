#pragma once

#include <cstdint>
#include <filesystem>
#include <functional>
#include <string>
#include <vector>

#include "core/values/config.h"
#include "storage/change_log.h"
#include "storage/database_file.h"

namespace headrace {

struct DatabaseOptions {
  std::string path;
  // A commit that confirms something is synced before it returns. Any other is synced soon after.
  bool syncs_always = true;
  // One of SQLite's file layers, or null for the real disk.
  const char* vfs = nullptr;
  // A start reads all of a database that uses no more than this.
  std::uint64_t checked_whole_bytes = std::uint64_t{256} * kMiB;
  // Throws StorageError if the files that are open are no longer those at the path.
  std::function<void()> check_files = [] {};
  DatabaseFile::Allocate allocate = nullptr;
  std::function<std::filesystem::space_info()> disk_space = [] {
    return std::filesystem::space_info{};
  };
};

// Makes the tables of a new database, whose marker says that it is not made yet.
void createDatabase(DatabaseFile& file);
// A whole sentence about the disk.
std::string describeDisk(const DatabaseOptions& options, const std::string& predicate);

// Writes the log and the blocks of one broker. It has no thread and no clock.
class Database {
 public:
  Database(DatabaseFile& file, DatabaseOptions options);

  // Gives `visit` the records that count, from the last to the first, and calls `on_row` with each
  // row's size. It changes no file. Throws StorageError.
  void replay(const std::function<void(const Record&, LogPlace)>& visit,
              const std::function<void(std::size_t bytes)>& on_row);
  std::uint64_t logEnd() const { return log_end_; }
  // Throws StorageError, unless the disk is merely full.
  void startWriting();

  // None of these throws: a failure shows in the result, and in `status`.
  CommitResult commit(const Changes& changes, Millis now);
  // Syncs, checkpoints and shrinks, as far as each is due. Returns whether it did anything.
  bool maintain(Millis now);
  Millis nextMaintenance() const;
  void checkFiles();
  void close();

  // `is_stored` is false if the last commit was not.
  const CommitResult& status() const { return status_; }
  // The clause within its `problem`.
  const std::string& cause() const { return cause_; }
  std::uint64_t commits() const { return commits_; }
  std::uint64_t syncs() const { return syncs_; }

 private:
  void guarded(const std::function<void()>& work);
  void writeAtOnce(const Changes& changes);
  void writeInSlices(const Changes& changes);
  void deleteAlone(StoredId block);
  void putBlock(const Changes::SealedBlock& block);
  std::uint64_t putRow(std::uint64_t position, const std::string& row);
  void deleteLeftovers();
  void deleteOldLog();
  std::uint64_t workingRoom() const;
  void resumeIfRoom();
  void measureRoom(bool checks_space);
  void sync();
  void tidy(Millis now);
  bool vacuum(std::uint64_t tolerated_bytes);

  DatabaseFile& file_;
  const DatabaseOptions options_;
  sqlite::Statement put_row_;
  sqlite::Statement put_block_;
  sqlite::Statement delete_rows_;
  sqlite::Statement delete_block_;
  CommitResult status_;
  std::string cause_;

  CommitRecord last_commit_;
  // The log has rows from `log_start_` on. Those from `log_end_` to `leftovers_end_` are of a
  // commit that was cut short, as are the blocks whose ids are not yet in use.
  std::uint64_t log_start_ = 1;
  std::uint64_t log_end_ = 1;
  std::uint64_t leftovers_end_ = 0;
  std::uint64_t reserve_bytes_ = 0;
  // Blocks that are unused, and that the next tidying is to delete.
  std::vector<StoredId> undeleted_;
  bool can_vacuum_ = true;

  std::uint64_t commits_ = 0;
  std::uint64_t syncs_ = 0;
  Millis last_commit_at_ = 0;
  Millis sync_at_ = kNever;
  Millis tidy_at_ = 0;
  std::uint64_t used_at_last_tidy_bytes_ = 0;
};

}  // namespace headrace
