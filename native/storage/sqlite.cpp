#include "storage/sqlite.h"

#include <system_error>
#include <utility>

#include "os/file.h"
#include "storage/file_layer.h"
#include "storage/storage_error.h"

namespace headrace::sqlite {

void fail(int code) {
  using Kind = StorageError::Kind;
  const int primary = code & 0xFF;
  const int system_error = FileLayer::takeSystemError();
  const std::error_code cause(system_error, std::system_category());
  const std::string system_text = cause.message();
  const std::string detail = system_error == 0 ? "" : " (" + system_text + ")";
  // After a failed sync nobody knows what the disk holds, whatever the reason.
  if (code == SQLITE_IOERR_FSYNC || code == SQLITE_IOERR_DIR_FSYNC)
    throw StorageError(Kind::Unusable, "a sync failed" + detail);
  if (primary == SQLITE_FULL || (primary == SQLITE_CANTOPEN && os::isDiskFull(cause)))
    throw StorageError(Kind::Full, os::isDiskFull(cause) ? system_text : "no space is left on it");
  // The SQL is fixed, so a plain error means that the tables are not as they were made.
  const bool is_damage = primary == SQLITE_CORRUPT || primary == SQLITE_NOTADB ||
                         primary == SQLITE_ERROR || primary == SQLITE_TOOBIG ||
                         code == SQLITE_IOERR_SHORT_READ;
  throw StorageError(is_damage ? Kind::Damaged : Kind::Unusable,
                     "SQLite reports: " + (sqlite3_errstr(code) + detail));
}

std::string fileName(const std::string& path) { return os::textOf(os::systemPath(path)); }

Connection::Connection(const std::string& path, const char* vfs, Access access) {
  sqlite3* handle = nullptr;
  const int mode = access == Access::Read ? SQLITE_OPEN_READONLY : SQLITE_OPEN_READWRITE;
  const int code = sqlite3_open_v2(fileName(path).c_str(), &handle,
                                   mode | SQLITE_OPEN_NOMUTEX | SQLITE_OPEN_EXRESCODE, vfs);
  handle_.reset(handle);
  check(code);
  check(sqlite3_db_config(get(), SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, nullptr));
}

void Connection::execute(const std::string& sql) {
  check(sqlite3_exec(get(), sql.c_str(), nullptr, nullptr, nullptr));
}

std::uint64_t Connection::number(const std::string& sql) {
  Statement statement(*this, sql.c_str());
  requireIntact(statement.step(), "a table is empty");
  return statement.number(0);
}

bool Connection::readBlob(const char* table, const char* column, std::uint64_t row,
                          std::span<std::uint8_t> buffer) {
  sqlite3_blob* handle = nullptr;
  check(
      sqlite3_blob_open(get(), "main", table, column, static_cast<sqlite3_int64>(row), 0, &handle));
  const std::unique_ptr<sqlite3_blob, decltype(&sqlite3_blob_close)> blob(handle,
                                                                          sqlite3_blob_close);
  const int size = sqlite3_blob_bytes(handle);
  if (std::cmp_not_equal(size, buffer.size())) return false;
  check(sqlite3_blob_read(handle, buffer.data(), size, 0));
  return true;
}

int Connection::takePagesRead() {
  int pages = 0;
  int highest = 0;
  check(sqlite3_db_status(get(), SQLITE_DBSTATUS_CACHE_MISS, &pages, &highest, 1));
  return pages;
}

sqlite3_file& Connection::file(int which) {
  sqlite3_file* open = nullptr;
  check(sqlite3_file_control(get(), "main", which, static_cast<void*>(&open)));
  requireIntact(open && open->pMethods, "its database has no write-ahead log");
  return *open;
}

Statement::Statement(Connection& connection, const char* sql) {
  sqlite3_stmt* handle = nullptr;
  check(sqlite3_prepare_v2(connection.get(), sql, -1, &handle, nullptr));
  handle_.reset(handle);
}

bool Statement::step() {
  const int code = sqlite3_step(handle_.get());
  if (code == SQLITE_ROW) return true;
  reset();
  check(code);
  return false;
}

ByteSpan Statement::blob(int column) const {
  const auto* bytes = static_cast<const std::uint8_t*>(sqlite3_column_blob(handle_.get(), column));
  return {bytes, static_cast<std::size_t>(sqlite3_column_bytes(handle_.get(), column))};
}

void Statement::bindOne(int index, std::uint64_t number) {
  check(sqlite3_bind_int64(handle_.get(), index, static_cast<sqlite3_int64>(number)));
}

void Statement::bindOne(int index, ByteSpan blob) {
  check(sqlite3_bind_blob64(handle_.get(), index, blob.data(), blob.size(), SQLITE_STATIC));
}

void sync(sqlite3_file& file, int flags) {
  check(file.pMethods->xSync(&file, SQLITE_SYNC_FULL | flags));
}

std::uint64_t sizeOf(sqlite3_file& file) {
  sqlite3_int64 size = 0;
  check(file.pMethods->xFileSize(&file, &size));
  return static_cast<std::uint64_t>(size);
}

std::uint64_t reserve(sqlite3_file& file, std::uint64_t bytes) {
  // Rounding up would ask a full disk for room that is not needed.
  if (const std::uint64_t size = sizeOf(file); size >= bytes) return size;
  // SQLite heeds a size hint only for a file that grows in chunks.
  int step = kReserveStepBytes;
  file.pMethods->xFileControl(&file, SQLITE_FCNTL_CHUNK_SIZE, &step);
  auto size = static_cast<sqlite3_int64>(bytes);
  const int code = file.pMethods->xFileControl(&file, SQLITE_FCNTL_SIZE_HINT, &size);
  // Or a truncation would round up too, and could leave a hole that passes for reserved room.
  step = 0;
  file.pMethods->xFileControl(&file, SQLITE_FCNTL_CHUNK_SIZE, &step);
  const std::uint64_t reached = sizeOf(file);
  if (code == SQLITE_OK || reached >= bytes) return reached;
  // SQLite does not say why this call failed. A write there tells a full disk from a broken one.
  check(file.pMethods->xWrite(&file, "", 1, size - 1));
  check(file.pMethods->xTruncate(&file, static_cast<sqlite3_int64>(reached)));
  fail(SQLITE_FULL);
}

}  // namespace headrace::sqlite
