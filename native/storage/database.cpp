#include "storage/database.h"

#include <algorithm>
#include <string_view>

#include "core/values/config.h"
#include "core/values/names.h"

namespace headrace {
namespace {

constexpr std::uint64_t kPageBytes = 8192;
constexpr int kCheckpointPages = 8 * kMiB / kPageBytes;
// The log keeps this much of the disk, so that consumers' progress can be written when it is full.
constexpr std::uint64_t kReservedLogBytes = kMiB;
// Few enough for that room.
constexpr std::size_t kDeletionSliceRows = 32;
constexpr int kSmallCommitPages = 4;
constexpr int kSmallCheckpointPages =
    static_cast<int>(kReservedLogBytes / kPageBytes) - 2 * kSmallCommitPages;
// A working disk keeps this much, and a part of the database's size, for the rows of progress that
// consumers write once it is full.
constexpr std::uint64_t kProgressBytes = std::uint64_t{256} * kKiB;
constexpr std::uint64_t kBytesPerProgressByte = 64;
// A full disk counts as full until this much more fits.
constexpr std::uint64_t kRoomToResumeBytes = std::uint64_t{768} * kKiB;
// Unused pages are kept for reuse up to this, or as many as are in use.
constexpr std::uint64_t kKeptFreeBytes = std::uint64_t{16} * kMiB;
constexpr std::uint64_t kKeptIdleBytes = kMiB;
constexpr std::uint64_t kShrinkSlicePages = 4 * kMiB / kPageBytes;
constexpr Millis kSyncWithinMs = 500;
constexpr Millis kTidyEveryMs = 500;

std::uint64_t pragmaOf(sqlite::Connection& connection, const char* sql) {
  return static_cast<std::uint64_t>(connection.number(sql));
}

template <typename Work>
void unlessFull(const Work& work) {
  try {
    work();
  } catch (const StorageError& error) {
    if (error.kind() != StorageError::Kind::Full) throw;
  }
}

}  // namespace

sqlite::Connection Database::connect(const DatabaseOptions& options, Marker& marker) {
  sqlite::Connection connection(options.path, options.vfs);
  // Commits are synced here, only when they need it. Debian's build would overwrite what is
  // deleted.
  connection.execute(
      "PRAGMA synchronous = NORMAL; PRAGMA secure_delete = OFF; PRAGMA fullfsync = ON; PRAGMA "
      "temp_store = MEMORY;"
      "PRAGMA journal_size_limit = " +
      std::to_string(2 * kCheckpointPages * kPageBytes));
  if (marker.commit() > 0) return connection;

  // Until the marker moves on, a crash starts this again from nothing.
  connection.execute(
      "PRAGMA page_size = " + std::to_string(kPageBytes) +
      "; PRAGMA journal_mode = OFF; PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL;"
      "BEGIN; PRAGMA user_version = " +
      std::to_string(kStorageFormat) + ";" + kCreateTables);
  Rows(connection).write({});
  connection.execute("COMMIT");
  connection.check(sqlite3_wal_checkpoint_v2(connection.get(), "main", SQLITE_CHECKPOINT_RESTART,
                                             nullptr, nullptr));
  marker.write(1);
  marker.sync();
  return connection;
}

Database::Database(const DatabaseOptions& options)
    : options_(options),
      marker_(options.path, options.vfs),
      connection_(connect(options, marker_)),
      rows_(connection_),
      begin_(connection_, "BEGIN"),
      commit_(connection_, "COMMIT") {
  // This also turns off SQLite's own checkpoints, which would retry a failed sync without a word.
  const auto on_commit = [](void* pages, sqlite3*, const char*, int count) {
    *static_cast<int*>(pages) = count;
    return SQLITE_OK;
  };
  sqlite3_wal_hook(connection_.get(), on_commit, &log_pages_);
}

void Database::load(StoreVisitor& visitor, const std::function<void(std::size_t bytes)>& on_row) {
  requireIntact(
      pragmaOf(connection_, "PRAGMA user_version") == kStorageFormat &&
          sqlite3_db_readonly(connection_.get(), "main") == 0 &&
          pragmaOf(connection_, "SELECT journal_mode = 'wal' FROM pragma_journal_mode") == 1,
      "the database's header is not as it was written");
  rows_.load(visitor, on_row);
  requireIntact(rows_.summary().last_commit >= marker_.commit(),
                "commits that were confirmed are missing from headrace.db-wal");
  // The checksums cover what is read, and this covers the free pages that writing will use.
  requireIntact(pragmaOf(connection_, "SELECT quick_check = 'ok' FROM pragma_quick_check(1)") == 1,
                "the database's pages do not fit together");

  // What the last broker wrote may never have been synced, and is now relied on.
  guarded([this] {
    // A marker that fell back to 0 would have the next start make the database afresh.
    marker_.sync();
    checkpoint(SQLITE_CHECKPOINT_RESTART);
    sync();
    reserveLog();
  });
  if (status_.state == DiskState::Failed) throw StorageError(StorageError::Kind::Unusable, cause_);
}

void Database::guarded(const std::function<void()>& work) {
  if (status_.state == DiskState::Failed) return;
  try {
    work();
  } catch (const std::exception& error) {
    const auto* known = dynamic_cast<const StorageError*>(&error);
    cause_ = error.what();
    const std::string folder =
        inQuotes(std::string_view(options_.path).substr(0, options_.path.rfind('/')));
    if (known && known->kind() == StorageError::Kind::Full) {
      status_.state = DiskState::Full;
      status_.problem = "The disk of the data directory " + folder + " is full: " + cause_ +
                        ". Consume or purge messages, or free space on it.";
    } else {
      status_.state = DiskState::Failed;
      status_.problem = "The disk of the data directory " + folder + " has failed: " + cause_ +
                        ". Mend it, and restart the broker.";
    }
  }
}

CommitResult Database::commit(const Changes& changes, Millis now) {
  status_.is_stored = false;
  guarded([&] {
    rows_.fold(changes);
    if (rows_.hasUnwritten()) {
      writeChanges();
      last_commit_at_ = now;
      sync_at_ = std::min(sync_at_, now + kSyncWithinMs);
      tidy_at_ = std::min(tidy_at_, now + kTidyEveryMs);
    }
    if (changes.confirms && options_.syncs_always && sync_at_ != kNever) sync();
    status_.is_stored = true;
    resumeIfRoom();
  });
  return status_;
}

// Throws if the disk is still full.
void Database::resumeIfRoom() {
  if (status_.state != DiskState::Full) return;
  reserveLog();
  reserveFor(Reserve::Sends);
  status_ = {};
}

// Deleting a row takes room in the log, so a full disk may take many deletions only in slices.
void Database::writeChanges() {
  try {
    write(rows_.unwritten());
  } catch (const StorageError& error) {
    const std::vector<StoredId> finished = rows_.finished();
    if (error.kind() != StorageError::Kind::Full || finished.size() <= kDeletionSliceRows) throw;
    for (std::span rest(finished); !rest.empty();) {
      const std::size_t count = std::min(rest.size(), kDeletionSliceRows);
      write(rest.first(count));
      rest = rest.subspan(count);
    }
    write(rows_.unwritten());
  }
}

void Database::write(std::span<const StoredId> ids, const std::function<void()>& work) {
  try {
    transact(ids, work);
  } catch (const StorageError& error) {
    if (error.kind() != StorageError::Kind::Full || log_pages_ == 0) throw;
    // The log can be used again from its start.
    checkpoint(SQLITE_CHECKPOINT_RESTART);
    transact(ids, work);
  }
}

void Database::transact(std::span<const StoredId> ids, const std::function<void()>& work) {
  try {
    // With an empty log, SQLite commits the file's size, spare room and all, as the database's. If
    // a power cut then lost that room, it would take the database for a damaged one.
    if (commits_ == 0) sqlite::sync(connection_.file(SQLITE_FCNTL_FILE_POINTER));
    begin_.step();
    rows_.write(ids);
    work();
    reserveFor(status_.state == DiskState::Full ? Reserve::Pages : Reserve::Progress);
    commit_.step();
  } catch (const StorageError&) {
    if (sqlite3_get_autocommit(connection_.get()) == 0) connection_.execute("ROLLBACK");
    throw;
  }
  rows_.written(ids);
  ++commits_;
  ++log_commits_;
}

// Room for a commit's pages is set aside before it. So a checkpoint never finds the disk full,
// which would leave the log unable to start again, and nothing could be deleted to make room.
void Database::reserveFor(Reserve room) {
  // A prepared statement would save nothing: SQLite compiles this pragma again for each run.
  std::uint64_t bytes = pragmaOf(connection_, "PRAGMA page_count") * kPageBytes;
  std::uint64_t extra_bytes =
      room == Reserve::Pages ? 0 : kProgressBytes + bytes / kBytesPerProgressByte;
  if (room == Reserve::Sends) extra_bytes += kRoomToResumeBytes;
  if (bytes + extra_bytes <= reserved_bytes_) return;
  bytes += extra_bytes -
           std::min(extra_bytes, pragmaOf(connection_, "PRAGMA freelist_count") * kPageBytes);
  if (bytes <= reserved_bytes_) return;
  sqlite::reserve(connection_.file(SQLITE_FCNTL_FILE_POINTER), bytes);
  reserved_bytes_ = bytes;
}

void Database::reserveLog() {
  sqlite::reserve(connection_.file(SQLITE_FCNTL_JOURNAL_POINTER), kReservedLogBytes);
}

void Database::sync() {
  sqlite::sync(connection_.file(SQLITE_FCNTL_JOURNAL_POINTER), SQLITE_SYNC_DATAONLY);
  ++syncs_;
  sync_at_ = kNever;
  // On a full disk the commit is safe all the same, and must not be reported as refused.
  unlessFull([this] { marker_.write(rows_.summary().last_commit); });
}

void Database::checkpoint(int mode) {
  // It may cut the file back to the database's size.
  reserved_bytes_ = 0;
  connection_.check(sqlite3_wal_checkpoint_v2(connection_.get(), "main", mode, nullptr, nullptr));
  log_pages_ = 0;
  log_commits_ = 0;
  // If the disk is full, the next commit finds that out for itself.
  unlessFull([this] { reserveFor(Reserve::Progress); });
}

// A sync that lengthens the log takes half as long again, so small commits stay within its reserved
// room. Large ones gain more from fewer checkpoints.
bool Database::needsCheckpoint() const {
  const bool are_small = log_pages_ <= kSmallCommitPages * log_commits_;
  return log_pages_ >= (are_small ? kSmallCheckpointPages : kCheckpointPages);
}

Millis Database::nextMaintenance() const {
  if (status_.state == DiskState::Failed) return kNever;
  return std::min(sync_at_, status_.is_stored ? tidy_at_ : kNever);
}

bool Database::maintain(Millis now) {
  if (now < nextMaintenance() && !needsCheckpoint()) return false;
  guarded([&] {
    if (now >= sync_at_) sync();
    if (needsCheckpoint()) checkpoint(SQLITE_CHECKPOINT_RESTART);
    // After a failed commit the rows hold sends that the core has yet to take back.
    if (now < tidy_at_ || !status_.is_stored) return;
    tidy_at_ = now + kTidyEveryMs;
    resumeIfRoom();
    const bool is_idle = now - last_commit_at_ >= kTidyEveryMs;
    if (!rows_.hasUnwritten()) rows_.compactSome();
    if (rows_.hasUnwritten()) write(rows_.unwritten());
    const bool has_more = shrink(is_idle) || rows_.mayHaveSparse();
    if (!is_idle) return;
    tidy_at_ = has_more ? now : kNever;
    if (has_more) return;
    const bool is_long =
        sqlite::sizeOf(connection_.file(SQLITE_FCNTL_JOURNAL_POINTER)) > 2 * kReservedLogBytes;
    if (!is_long) return;
    checkpoint(SQLITE_CHECKPOINT_TRUNCATE);
    reserveLog();
  });
  return true;
}

// Gives a slice of the unused pages back to the file system. Returns false if there are too few.
bool Database::shrink(bool is_idle) {
  const std::uint64_t free_pages = pragmaOf(connection_, "PRAGMA freelist_count");
  const std::uint64_t used_pages = pragmaOf(connection_, "PRAGMA page_count") - free_pages;
  const std::uint64_t kept_pages = is_idle ? std::max(kKeptIdleBytes / kPageBytes, used_pages / 4)
                                           : std::max(kKeptFreeBytes / kPageBytes, used_pages);
  if (free_pages <= kept_pages) return false;
  const std::string vacuum =
      "PRAGMA incremental_vacuum(" + std::to_string(std::min(free_pages, kShrinkSlicePages)) + ")";
  write({}, [&] { connection_.execute(vacuum); });
  if (free_pages <= kept_pages + kShrinkSlicePages) checkpoint(SQLITE_CHECKPOINT_RESTART);
  return true;
}

void Database::close() {
  guarded([this] {
    sync();
    marker_.sync();
    checkpoint(SQLITE_CHECKPOINT_TRUNCATE);
    // The empty log keeps its room, since the disk may be full at the next start.
    reserveLog();
  });
}

}  // namespace headrace
