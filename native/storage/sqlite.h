#pragma once

#include <sqlite3.h>

#include <cstdint>
#include <memory>
#include <string>

#include "storage/checksum.h"

// Owns SQLite's handles, and turns its failures into StorageError.
namespace headrace::sqlite {

// `system_error` is the system's number for the cause of an I/O error, if any.
[[noreturn]] void fail(int code, int system_error);

// What SQLite must be given to open this path.
std::string fileName(const std::string& path);

class Connection {
 public:
  // The file must exist. Closing changes no file.
  Connection(const std::string& path, const char* vfs);

  sqlite3* get() const { return handle_.get(); }
  void check(int code) const;
  void execute(const std::string& sql);
  // The first column of the first row.
  std::int64_t number(const char* sql);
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

  Connection& connection_;
  std::unique_ptr<sqlite3_stmt, Finalize> handle_;
};

// Checks the result of a call on a sqlite3_file.
void checkFile(sqlite3_file& file, int code);
// Always a full sync: on macOS, any other leaves the data in the drive's cache.
void sync(sqlite3_file& file, int flags = 0);
std::uint64_t sizeOf(sqlite3_file& file);
// Has the file system set aside room for a file of this size.
void reserve(sqlite3_file& file, std::uint64_t bytes);

}  // namespace headrace::sqlite
