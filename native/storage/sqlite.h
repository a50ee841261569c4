#pragma once

#include <sqlite3.h>

#include <cstdint>
#include <memory>
#include <span>
#include <string>

#include "storage/checksum.h"
#include "storage/storage_error.h"

// Owns SQLite's handles, and turns its failures into StorageError.
namespace headrace::sqlite {

[[noreturn]] void fail(int code);
inline void check(int code) {
  if (code != SQLITE_OK && code != SQLITE_ROW && code != SQLITE_DONE) fail(code);
}

// What SQLite must be given to open this path.
std::string fileName(const std::string& path);

enum class Access : std::uint8_t { Read, Write };

class Connection {
 public:
  // The file must exist. Closing changes no file.
  Connection(const std::string& path, const char* vfs, Access access);

  sqlite3* get() const { return handle_.get(); }
  void execute(const std::string& sql);
  // The first column of the first row.
  std::uint64_t number(const std::string& sql);
  // Copies a blob of this very size, or returns false. A statement would copy it twice.
  bool readBlob(const char* table, const char* column, std::uint64_t row,
                std::span<std::uint8_t> buffer);
  // From the files, since the last call.
  int takePagesRead();
  // `which` is SQLITE_FCNTL_FILE_POINTER or SQLITE_FCNTL_JOURNAL_POINTER.
  sqlite3_file& file(int which);

 private:
  struct Close {
    void operator()(sqlite3* handle) const { sqlite3_close_v2(handle); }
  };

  std::unique_ptr<sqlite3, Close> handle_;
};

class Statement {
 public:
  Statement(Connection& connection, const char* sql);

  // Starts afresh with these parameters. A blob must last until the next `bind` or `reset`.
  template <typename... Values>
  Statement& bind(const Values&... values) {
    reset();
    int index = 0;
    (bindOne(++index, values), ...);
    return *this;
  }
  // Returns false when there are no more rows.
  bool step();
  void reset() { sqlite3_reset(handle_.get()); }

  std::uint64_t number(int column) const {
    return static_cast<std::uint64_t>(sqlite3_column_int64(handle_.get(), column));
  }
  bool isNull(int column) const {
    return sqlite3_column_type(handle_.get(), column) == SQLITE_NULL;
  }
  // Lasts until the next step.
  ByteSpan blob(int column) const;

 private:
  struct Finalize {
    void operator()(sqlite3_stmt* handle) const { sqlite3_finalize(handle); }
  };

  void bindOne(int index, std::uint64_t number);
  void bindOne(int index, ByteSpan blob);

  std::unique_ptr<sqlite3_stmt, Finalize> handle_;
};

// Always a full sync: on macOS, any other leaves the data in the drive's cache.
void sync(sqlite3_file& file, int flags = 0);
std::uint64_t sizeOf(sqlite3_file& file);
inline constexpr int kReserveStepBytes = 256 * 1024;
// Has the file system set aside room for a file of this size. Returns its size.
std::uint64_t reserve(sqlite3_file& file, std::uint64_t bytes);

}  // namespace headrace::sqlite
