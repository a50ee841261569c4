#pragma once

#include <array>
#include <cstdint>
#include <string>
#include <vector>

#include "storage/sqlite.h"

namespace headrace {

inline constexpr std::uint64_t kStorageFormat = 2;
inline constexpr const char* kDatabaseName = "headrace.db";
inline constexpr const char* kLogSuffix = "-wal";
inline constexpr const char* kMarkerSuffix = "-commit";

// A small file beside the database, with the format and the number of the last commit that is known
// to be synced. SQLite takes a damaged, short or missing log for one whose last write was torn, and
// says nothing; this file shows that more should be there.
class Marker {
 public:
  // "headrace", the format, the commit, and a checksum of these. It lies within one sector.
  using Content = std::array<std::uint64_t, 4>;
  // Commit 0 says that the database has not been made yet.
  static Content contentFor(std::uint64_t format, std::uint64_t commit);

  // Reads and checks it. Throws StorageError.
  Marker(const std::string& database_path, const char* vfs);
  Marker(const Marker&) = delete;
  Marker& operator=(const Marker&) = delete;
  ~Marker();

  std::uint64_t format() const { return format_; }
  std::uint64_t commit() const { return commit_; }
  // A new commit needs no sync: an older number is still true.
  void write(std::uint64_t format, std::uint64_t commit);
  void sync();

 private:
  sqlite3_file& file() { return *reinterpret_cast<sqlite3_file*>(memory_.data()); }
  void read();

  // It is opened through SQLite's file layer, so that one simulated disk serves all three files.
  std::string path_;
  std::vector<std::uint64_t> memory_;
  std::uint64_t format_ = 0;
  std::uint64_t commit_ = 0;
};

}  // namespace headrace
