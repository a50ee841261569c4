#pragma once

#include <array>
#include <cstdint>
#include <functional>
#include <string>

#include "storage/file_layer.h"
#include "storage/marker.h"
#include "storage/sqlite.h"

namespace headrace {

// A SQLite database with a write-ahead log, as files: their room on the disk, their syncs and their
// size. It knows nothing of what the tables hold. Every method throws StorageError.
class DatabaseFile {
 public:
  // Lengthens the database from one size to another without writing, or returns false.
  using Allocate = std::function<bool(std::uint64_t size, std::uint64_t end)>;

  // The marker must exist. `vfs` is one of SQLite's file layers, or null for the real disk.
  DatabaseFile(const std::string& path, const char* vfs, Allocate allocate = nullptr);

  sqlite::Connection& connection() { return connection_; }
  Marker& marker() { return marker_; }
  // For another thread.
  sqlite::Connection connectReader();

  // Makes an empty database, whose tables come from `fill`. Until the marker moves on at the end, a
  // crash starts this again from nothing.
  void create(const std::function<void()>& fill);
  // Neither changes a file. The second reads every page.
  void checkHeader();
  void checkPages();
  // Damage has been dealt with, and its pages are left where they are. No later check minds them.
  void tolerateDamage();
  // Syncs what the last broker wrote, which is now relied on.
  void startWriting();

  // One of SQLite's transactions, which must leave this much room.
  void transact(const std::function<void()>& work, std::uint64_t room_bytes = 0);
  // Deletes a table's rows from an id on, in transactions that fit a full disk.
  void clear(const std::string& table, std::uint64_t first_id = 0);
  // Sets aside this much room, besides the log's.
  void reserve(std::uint64_t room_bytes);
  // Room beyond this may be given back.
  void keepRoom(std::uint64_t bytes) { kept_room_bytes_ = bytes; }
  std::uint64_t usedBytes() const;
  std::uint64_t roomBytes() const;

  void sync();
  bool needsCheckpoint(bool is_idle = false) const;
  // Gives up soon if a reader is in the way.
  void checkpoint();
  // Gives a slice of the unused pages back to the file system. Returns false if there are few.
  bool vacuum(std::uint64_t tolerated_bytes);
  // Gives back what the log and the end of the database have beyond their room.
  // Returns false if it does not wait for a reader that is in the way.
  bool trim(bool waits);
  bool needsTrim();
  void close();

  std::uint64_t transactions() const { return transactions_; }

 private:
  void tryTransaction(const std::function<void()>& work, std::uint64_t room_bytes);
  void inSlice(const std::array<int, 2>& sizes,
               const std::function<void(const std::string& size)>& work);
  void countPages();
  void reserveLog();
  bool checkpoint(int mode, bool waits);
  void limitLog(std::uint64_t bytes);
  sqlite3_file& databaseFile() { return connection_.file(SQLITE_FCNTL_FILE_POINTER); }
  sqlite3_file& logFile() { return connection_.file(SQLITE_FCNTL_JOURNAL_POINTER); }

  const std::string path_;
  const Allocate allocate_;
  FileLayer layer_;
  Marker marker_;
  sqlite::Connection connection_;
  sqlite::Statement begin_;
  sqlite::Statement commit_;
  std::uint64_t transactions_ = 0;
  std::uint64_t pages_ = 0;
  std::uint64_t free_pages_ = 0;
  std::uint64_t file_bytes_ = 0;
  std::uint64_t kept_room_bytes_ = 0;
  bool tolerates_damage_ = false;
  bool has_log_room_ = false;
  int small_slices_ = 0;
  int log_pages_ = 0;
  // The log's size when a reader was last in the way of a checkpoint.
  int blocked_at_pages_ = 0;
  bool waits_for_readers_ = false;
};

}  // namespace headrace
