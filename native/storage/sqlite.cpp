#include "storage/sqlite.h"

#include <system_error>

#include "os/file.h"
#include "storage/storage_error.h"

namespace headrace::sqlite {
namespace {

constexpr int kReserveStepBytes = 256 * 1024;

int lastErrno(sqlite3_file& file) {
  int number = 0;
  if (file.pMethods) file.pMethods->xFileControl(&file, SQLITE_FCNTL_LAST_ERRNO, &number);
  return number;
}

}  // namespace

void fail(int code, int system_error) {
  using Kind = StorageError::Kind;
  const int primary = code & 0xFF;
  const std::error_code cause(system_error, std::system_category());
  const std::string system_text = cause.message();
  const std::string detail = system_error == 0 ? "" : " (" + system_text + ")";
  // After a failed sync nobody knows what the disk holds, whatever the reason.
  if (code == SQLITE_IOERR_FSYNC || code == SQLITE_IOERR_DIR_FSYNC)
    throw StorageError(Kind::Unusable, "a sync failed" + detail);
  if (primary == SQLITE_FULL) throw StorageError(Kind::Full, "no space is left on it");
  if (os::isDiskFull(cause)) throw StorageError(Kind::Full, system_text);
  if (primary == SQLITE_BUSY)
    throw StorageError(Kind::InUse, "another program has its database open");
  // The SQL is fixed, so a plain error means that the tables are not as they were made.
  const bool is_damage = primary == SQLITE_CORRUPT || primary == SQLITE_NOTADB ||
                         primary == SQLITE_ERROR || primary == SQLITE_TOOBIG ||
                         code == SQLITE_IOERR_SHORT_READ;
  throw StorageError(is_damage ? Kind::Damaged : Kind::Unusable,
                     "SQLite reports: " + (sqlite3_errstr(code) + detail));
}

std::string fileName(const std::string& path) { return os::textOf(os::systemPath(path)); }

Connection::Connection(const std::string& path, const char* vfs) {
  sqlite3* handle = nullptr;
  const int code =
      sqlite3_open_v2(fileName(path).c_str(), &handle,
                      SQLITE_OPEN_READWRITE | SQLITE_OPEN_NOMUTEX | SQLITE_OPEN_EXRESCODE, vfs);
  handle_.reset(handle);
  check(code);
  check(sqlite3_db_config(get(), SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, nullptr));
  // This way the log's index is in memory, and not in a third file.
  execute("PRAGMA locking_mode = EXCLUSIVE");
}

void Connection::check(int code) const {
  if (code == SQLITE_OK || code == SQLITE_ROW || code == SQLITE_DONE) return;
  const int primary = code & 0xFF;
  int system_error = primary == SQLITE_CANTOPEN ? sqlite3_system_errno(get()) : 0;
  // The connection's own errno is read after a rollback, which may have changed it.
  for (const int which : {SQLITE_FCNTL_JOURNAL_POINTER, SQLITE_FCNTL_FILE_POINTER}) {
    sqlite3_file* open = nullptr;
    if (primary != SQLITE_IOERR || system_error != 0) break;
    if (sqlite3_file_control(get(), "main", which, static_cast<void*>(&open)) == SQLITE_OK && open)
      system_error = lastErrno(*open);
  }
  fail(code, system_error);
}

void Connection::execute(const std::string& sql) {
  check(sqlite3_exec(get(), sql.c_str(), nullptr, nullptr, nullptr));
}

std::int64_t Connection::number(const char* sql) {
  Statement statement(*this, sql);
  requireIntact(statement.step(), "a table is empty");
  return static_cast<std::int64_t>(statement.number(0));
}

sqlite3_file& Connection::file(int which) {
  sqlite3_file* open = nullptr;
  check(sqlite3_file_control(get(), "main", which, static_cast<void*>(&open)));
  requireIntact(open && open->pMethods, "its database has no write-ahead log");
  return *open;
}

Statement::Statement(Connection& connection, const char* sql) : connection_(connection) {
  sqlite3_stmt* handle = nullptr;
  connection.check(sqlite3_prepare_v2(connection.get(), sql, -1, &handle, nullptr));
  handle_.reset(handle);
}

bool Statement::step() {
  const int code = sqlite3_step(handle_.get());
  if (code == SQLITE_ROW) return true;
  reset();
  connection_.check(code);
  return false;
}

ByteSpan Statement::blob(int column) const {
  const auto* bytes = static_cast<const std::uint8_t*>(sqlite3_column_blob(handle_.get(), column));
  return {bytes, static_cast<std::size_t>(sqlite3_column_bytes(handle_.get(), column))};
}

void Statement::bindOne(int index, std::uint64_t number) {
  connection_.check(sqlite3_bind_int64(handle_.get(), index, static_cast<sqlite3_int64>(number)));
}

void Statement::bindOne(int index, ByteSpan blob) {
  connection_.check(
      sqlite3_bind_blob64(handle_.get(), index, blob.data(), blob.size(), SQLITE_STATIC));
}

void checkFile(sqlite3_file& file, int code) {
  if (code != SQLITE_OK) fail(code, lastErrno(file));
}

void sync(sqlite3_file& file, int flags) {
  checkFile(file, file.pMethods->xSync(&file, SQLITE_SYNC_FULL | flags));
}

std::uint64_t sizeOf(sqlite3_file& file) {
  sqlite3_int64 size = 0;
  checkFile(file, file.pMethods->xFileSize(&file, &size));
  return static_cast<std::uint64_t>(size);
}

void reserve(sqlite3_file& file, std::uint64_t bytes) {
  // Rounding up would ask a full disk for room that is not needed.
  if (sizeOf(file) >= bytes) return;
  // SQLite heeds a size hint only for a file that grows in chunks.
  int step = kReserveStepBytes;
  file.pMethods->xFileControl(&file, SQLITE_FCNTL_CHUNK_SIZE, &step);
  auto size = static_cast<sqlite3_int64>(bytes);
  const int code = file.pMethods->xFileControl(&file, SQLITE_FCNTL_SIZE_HINT, &size);
  // Or a truncation would round up too, and could leave a hole that passes for reserved room.
  step = 0;
  file.pMethods->xFileControl(&file, SQLITE_FCNTL_CHUNK_SIZE, &step);
  // SQLite keeps no errno for this call, and a failure has changed nothing.
  if (code != SQLITE_OK) fail(SQLITE_FULL, 0);
}

}  // namespace headrace::sqlite
