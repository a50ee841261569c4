#pragma once

#include <sqlite3.h>

#include <array>
#include <atomic>
#include <cstdint>
#include <mutex>
#include <string>
#include <vector>

namespace headrace {

// A file layer for SQLite over another, for the connections of one broker to one database.
//
// The index of the write-ahead log is in memory that they share, so a reader runs beside the writer
// with no third file. They take no lock on the database, since SQLite's own would end as soon as
// any other code in the process closed the file. Whoever makes this must hold a lock of their own.
class FileLayer {
 public:
  // `base` names one of SQLite's file layers, or is null for the real disk.
  explicit FileLayer(const char* base);
  FileLayer(const FileLayer&) = delete;
  FileLayer& operator=(const FileLayer&) = delete;
  ~FileLayer();

  const char* name() const { return name_.c_str(); }
  // No file is cut shorter than this by a checkpoint, so room that was set aside stays so.
  void setKeptBytes(std::uint64_t bytes) { kept_bytes_ = bytes; }
  bool hasFailedToRead() const { return has_failed_to_read_; }
  // The system's number for the cause of this thread's last failure, which is then forgotten.
  static int takeSystemError();

 private:
  struct File;
  struct Registration : sqlite3_vfs {
    FileLayer* owner;
  };

  static int open(sqlite3_vfs* layer, const char* path, sqlite3_file* opened, int flags,
                  int* opened_as);

  sqlite3_vfs& base_;
  const std::string name_;
  Registration layer_;
  std::uint64_t kept_bytes_ = 0;
  std::atomic<bool> has_failed_to_read_ = false;

  // It guards all below.
  std::mutex mutex_;
  std::vector<std::vector<char>> regions_;
  // How many connections share each lock, or -1 if one has it alone.
  std::array<int, SQLITE_SHM_NLOCK> holders_{};
};

}  // namespace headrace
