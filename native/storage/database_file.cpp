#include "storage/database_file.h"

#include <algorithm>
#include <array>
#include <chrono>
#include <thread>
#include <tuple>

#include "core/values/config.h"

namespace headrace {
namespace {

constexpr std::uint64_t kPageBytes = 8192;
constexpr int kCheckpointPages = 8 * kMiB / kPageBytes;
// The log keeps this much of the disk, so that small transactions can be written when it is full.
constexpr std::uint64_t kReservedLogBytes = kMiB;
constexpr int kReservedLogPages = kReservedLogBytes / kPageBytes;
constexpr std::uint64_t kMaxKeptLogBytes = std::uint64_t{16} * kMiB;
// The second of each fits the log's own room.
constexpr std::array kVacuumSlicePages{1024, 24};
constexpr std::array kClearSliceRows{256, 8};
// Commits wait for a slice of a vacuum, and each page that it moves is a read from anywhere.
constexpr int kVacuumSliceReads = 24;
constexpr int kSmallSlicesInARow = 100;
// A block's pages are read once, and are copied faster from memory that the CPU still caches.
constexpr int kReaderCachePages = 32;
constexpr auto kReaderPause = std::chrono::microseconds(100);
constexpr int kReaderPauses = 20;
// "DMGD", which no flipped bit makes of 0.
constexpr std::uint64_t kToleratesDamage = 0x444D'4744;

}  // namespace

DatabaseFile::DatabaseFile(const std::string& path, const char* vfs, Allocate allocate)
    : path_(path),
      allocate_(std::move(allocate)),
      layer_(vfs),
      marker_(path, layer_.name()),
      connection_(path, layer_.name(), sqlite::Access::Write),
      begin_(connection_, "BEGIN"),
      commit_(connection_, "COMMIT") {
  // Commits are synced here, only when they need it. Debian's build would overwrite what is
  // deleted.
  connection_.execute(
      "PRAGMA synchronous = NORMAL; PRAGMA secure_delete = OFF; PRAGMA fullfsync = ON; "
      "PRAGMA temp_store = MEMORY");
  limitLog(kMaxKeptLogBytes);
  // This also turns off SQLite's own checkpoints, which would retry a failed sync without a word.
  const auto on_commit = [](void* pages, sqlite3*, const char*, int count) {
    *static_cast<int*>(pages) = count;
    return SQLITE_OK;
  };
  sqlite3_wal_hook(connection_.get(), on_commit, &log_pages_);
  const auto on_busy = [](void* waits, int pauses) {
    std::this_thread::sleep_for(kReaderPause);
    return *static_cast<bool*>(waits) || pauses < kReaderPauses ? 1 : 0;
  };
  sqlite3_busy_handler(connection_.get(), on_busy, &waits_for_readers_);
}

sqlite::Connection DatabaseFile::connectReader() {
  sqlite::Connection reader(path_, layer_.name(), sqlite::Access::Read);
  reader.execute("PRAGMA cache_size = " + std::to_string(kReaderCachePages));
  return reader;
}

void DatabaseFile::create(const std::function<void()>& fill) {
  connection_.execute(
      "PRAGMA page_size = " + std::to_string(kPageBytes) +
      "; PRAGMA journal_mode = OFF; PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL;"
      "BEGIN; PRAGMA user_version = " +
      std::to_string(kStorageFormat));
  fill();
  connection_.execute("COMMIT");
  checkpoint(SQLITE_CHECKPOINT_RESTART, true);
  marker_.write(kStorageFormat, 1);
  marker_.sync();
}

void DatabaseFile::checkHeader() {
  requireIntact(sqlite3_db_readonly(connection_.get(), "main") == 0 &&
                    connection_.number("SELECT journal_mode = 'wal' FROM pragma_journal_mode") == 1,
                "the database's header is not as it was written");
  tolerates_damage_ = connection_.number("PRAGMA application_id") == kToleratesDamage;
  countPages();
  file_bytes_ = sqlite::sizeOf(databaseFile());
}

// The checksums cover what is read, and this covers the free pages that writing will use.
void DatabaseFile::checkPages() {
  if (tolerates_damage_) return;
  const bool is_ok =
      connection_.number("SELECT quick_check = 'ok' FROM pragma_quick_check(1)") == 1;
  // The check takes a page that it cannot read for a damaged one.
  if (!is_ok && layer_.hasFailedToRead()) sqlite::fail(SQLITE_IOERR_READ);
  requireIntact(is_ok, "the database's pages do not fit together");
}

void DatabaseFile::tolerateDamage() {
  if (tolerates_damage_) return;
  transact(
      [&] { connection_.execute("PRAGMA application_id = " + std::to_string(kToleratesDamage)); });
  tolerates_damage_ = true;
}

void DatabaseFile::startWriting() {
  // A marker that fell back to 0 would have the next start make the database afresh.
  marker_.sync();
  kept_room_bytes_ = roomBytes();
  checkpoint(SQLITE_CHECKPOINT_RESTART, true);
  sync();
  reserveLog();
}

void DatabaseFile::transact(const std::function<void()>& work, std::uint64_t room_bytes) {
  try {
    tryTransaction(work, room_bytes);
  } catch (const StorageError& error) {
    if (error.kind() != StorageError::Kind::Full) throw;
    // Either file may have the room that the other lacks, and the log can start again.
    if (needsTrim()) {
      trim(true);
    } else if (log_pages_ > 0) {
      checkpoint(SQLITE_CHECKPOINT_RESTART, true);
    } else {
      throw;
    }
    tryTransaction(work, room_bytes);
  }
}

void DatabaseFile::tryTransaction(const std::function<void()>& work, std::uint64_t room_bytes) {
  const std::pair counts{pages_, free_pages_};
  try {
    // With an empty log, SQLite commits the file's size, spare room and all, as the database's. If
    // a power cut then lost that room, it would take the database for a damaged one.
    if (transactions_ == 0) sqlite::sync(databaseFile());
    begin_.step();
    work();
    countPages();
    reserve(room_bytes);
    commit_.step();
  } catch (const StorageError&) {
    std::tie(pages_, free_pages_) = counts;
    if (sqlite3_get_autocommit(connection_.get()) == 0) connection_.execute("ROLLBACK");
    throw;
  }
  ++transactions_;
}

// Tries a large slice of some work, and small ones for a while if the disk has no room for that.
void DatabaseFile::inSlice(const std::array<int, 2>& sizes,
                           const std::function<void(const std::string& size)>& work) {
  bool is_done = false;
  if (small_slices_ == 0) {
    unlessFull([&] {
      work(std::to_string(sizes[0]));
      is_done = true;
    });
  }
  if (is_done) return;
  small_slices_ = (small_slices_ + 1) % kSmallSlicesInARow;
  work(std::to_string(sizes[1]));
}

void DatabaseFile::clear(const std::string& table, std::uint64_t first_id) {
  const std::string ids = "SELECT id FROM " + table + " WHERE id >= " + std::to_string(first_id);
  const std::string any = "SELECT EXISTS (" + ids + ")";
  const std::string deletion = "DELETE FROM " + table + " WHERE id IN (" + ids + " LIMIT ";
  while (connection_.number(any) == 1) {
    inSlice(kClearSliceRows, [&](const std::string& rows) {
      transact([&] { connection_.execute(std::string(deletion).append(rows).append(")")); });
    });
    if (needsCheckpoint()) checkpoint();
  }
}

// A prepared statement would save nothing: SQLite compiles these pragmas again for each run.
void DatabaseFile::countPages() {
  pages_ = connection_.number("PRAGMA page_count");
  free_pages_ = connection_.number("PRAGMA freelist_count");
}

std::uint64_t DatabaseFile::usedBytes() const {
  return (pages_ - std::min(pages_, free_pages_)) * kPageBytes;
}

std::uint64_t DatabaseFile::roomBytes() const {
  return file_bytes_ - std::min(file_bytes_, usedBytes());
}

// Every page has its room before it is committed. So a checkpoint never finds the disk full, which
// would leave the log unable to start again, and nothing could be deleted to make room.
void DatabaseFile::reserve(std::uint64_t room_bytes) {
  if (room_bytes > 0 && !has_log_room_) reserveLog();
  const std::uint64_t bytes = std::max(pages_ * kPageBytes, usedBytes() + room_bytes);
  if (bytes <= file_bytes_) return;
  // Some builds of SQLite would write to every page of the room, which is then written twice.
  const std::uint64_t end = (bytes / sqlite::kReserveStepBytes + 1) * sqlite::kReserveStepBytes;
  file_bytes_ =
      allocate_ && allocate_(file_bytes_, end) ? end : sqlite::reserve(databaseFile(), bytes);
}

void DatabaseFile::reserveLog() {
  sqlite::reserve(logFile(), kReservedLogBytes);
  has_log_room_ = true;
}

void DatabaseFile::sync() { sqlite::sync(logFile(), SQLITE_SYNC_DATAONLY); }

// A commit may have to wait for a checkpoint's three syncs, so a busy broker makes few. An idle one
// keeps the log within its reserved room, since a sync that lengthens it takes half as long again.
bool DatabaseFile::needsCheckpoint(bool is_idle) const {
  if (blocked_at_pages_ > 0) return log_pages_ >= blocked_at_pages_ + kReservedLogPages;
  return log_pages_ >= (is_idle ? kReservedLogPages / 2 : kCheckpointPages);
}

void DatabaseFile::checkpoint() {
  if (!checkpoint(SQLITE_CHECKPOINT_RESTART, false)) blocked_at_pages_ = log_pages_;
}

bool DatabaseFile::checkpoint(int mode, bool waits) {
  waits_for_readers_ = waits;
  layer_.setKeptBytes(std::min(file_bytes_, usedBytes() + kept_room_bytes_));
  const int code = sqlite3_wal_checkpoint_v2(connection_.get(), "main", mode, nullptr, nullptr);
  layer_.setKeptBytes(0);
  file_bytes_ = sqlite::sizeOf(databaseFile());
  if (code == SQLITE_BUSY) return false;
  sqlite::check(code);
  log_pages_ = blocked_at_pages_ = 0;
  return true;
}

bool DatabaseFile::vacuum(std::uint64_t tolerated_bytes) {
  const auto has_excess = [&] {
    return free_pages_ * kPageBytes > kept_room_bytes_ + tolerated_bytes;
  };
  if (!has_excess()) return false;
  inSlice(kVacuumSlicePages, [&](const std::string& pages) {
    transact([&] {
      // Each step gives back one page.
      sqlite::Statement vacuum(connection_, ("PRAGMA incremental_vacuum(" + pages + ")").c_str());
      connection_.takePagesRead();
      for (int reads = 0; reads < kVacuumSliceReads && vacuum.step();)
        reads += connection_.takePagesRead();
    });
  });
  // Only a checkpoint shortens the file.
  if (!has_excess() || file_bytes_ > (pages_ + 16 * kCheckpointPages) * kPageBytes) checkpoint();
  return true;
}

bool DatabaseFile::needsTrim() {
  const std::uint64_t needed_bytes = std::max(pages_ * kPageBytes, usedBytes() + kept_room_bytes_);
  return sqlite::sizeOf(logFile()) > 2 * kReservedLogBytes ||
         sqlite::sizeOf(databaseFile()) > needed_bytes + 2 * kReservedLogBytes;
}

// SQLite cuts the log to its limit at the first write after a checkpoint. Cutting it to nothing
// would let another program take its room. The vacuum makes it take the pages for the file's size.
bool DatabaseFile::trim(bool waits) {
  if (!checkpoint(SQLITE_CHECKPOINT_RESTART, waits)) return false;
  limitLog(kReservedLogBytes);
  const std::string write = "PRAGMA user_version = " + std::to_string(marker_.format());
  const auto run = [&](const std::string& sql) {
    tryTransaction([&] { connection_.execute(sql); }, 0);
  };
  if (!withoutDamage([&] { run(write + "; PRAGMA incremental_vacuum(1)"); })) run(write);
  limitLog(kMaxKeptLogBytes);
  return checkpoint(SQLITE_CHECKPOINT_RESTART, waits);
}

void DatabaseFile::limitLog(std::uint64_t bytes) {
  connection_.execute("PRAGMA journal_size_limit = " + std::to_string(bytes));
}

void DatabaseFile::close() {
  marker_.sync();
  checkpoint(SQLITE_CHECKPOINT_TRUNCATE, true);
  // The empty log keeps its room, since the disk may be full at the next start.
  reserveLog();
}

}  // namespace headrace
