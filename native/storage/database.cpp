#include "storage/database.h"

#include <algorithm>
#include <string_view>
#include <utility>

#include "core/values/names.h"
#include "storage/block_rows.h"
#include "storage/tables.h"

namespace headrace {
namespace {

// A working disk keeps this much beyond the reserve, and a part of the database's size, for the
// texts of errors once it is full.
constexpr std::uint64_t kErrorRoomBytes = std::uint64_t{256} * kKiB;
constexpr std::uint64_t kBytesPerErrorByte = 128;
// A full disk counts as full until this much more fits.
constexpr std::uint64_t kRoomToResumeBytes = std::uint64_t{512} * kKiB;
// This fits the room of the write-ahead log.
constexpr std::uint64_t kSliceBytes = std::uint64_t{256} * kKiB;
// Deleting less of the log at a time would cost each small commit another page.
constexpr std::uint64_t kMinDeletedLogBytes = std::uint64_t{64} * kKiB;
// Unused pages are kept for reuse up to this, or a part of those in use.
constexpr std::uint64_t kKeptFreeBytes = std::uint64_t{8} * kMiB;
constexpr std::uint64_t kKeptIdleBytes = std::uint64_t{512} * kKiB;
constexpr std::uint64_t kDrainingBytes = kMiB;
constexpr Millis kSyncWithinMs = 500;
constexpr Millis kIdleAfterMs = 500;
constexpr Millis kBusyTidyEveryMs = 25;

std::uint64_t bytesOf(const std::vector<std::string>& rows) {
  std::uint64_t bytes = 0;
  for (const std::string& row : rows) bytes += row.size();
  return bytes;
}

}  // namespace

void createDatabase(DatabaseFile& file) {
  file.create([&] {
    file.connection().execute(std::string(kCreateFormat1Tables) + kCreateTables);
    RowWriter writer;
    writer.add(CommitRecord{.number = 1});
    const std::string row = writer.take();
    sqlite::Statement(file.connection(), "INSERT INTO log VALUES (1, ?, ?)")
        .bind(checksumOf(bytesIn(row), 1), bytesIn(row))
        .step();
  });
}

std::string describeDisk(const DatabaseOptions& options, const std::string& predicate) {
  const std::string_view folder = std::string_view(options.path).substr(0, options.path.rfind('/'));
  return "The disk of the data directory " + inQuotes(folder) + " " + predicate;
}

Database::Database(DatabaseFile& file, DatabaseOptions options)
    : file_(file),
      options_(std::move(options)),
      put_row_(file.connection(), "INSERT INTO log VALUES (?, ?, ?)"),
      put_block_(file.connection(), "REPLACE INTO blocks VALUES (?, ?, ?, ?)"),
      delete_rows_(file.connection(), "DELETE FROM log WHERE id >= ? AND id < ?"),
      delete_block_(file.connection(), "DELETE FROM blocks WHERE id = ?") {}

void Database::replay(const std::function<void(const Record&, LogPlace)>& visit,
                      const std::function<void(std::size_t bytes)>& on_row) {
  constexpr const char* kMissing = "rows of the log are missing";
  sqlite::Statement rows(file_.connection(), "SELECT id, checksum, data FROM log ORDER BY id DESC");
  std::vector<Record> records;
  std::vector<std::uint32_t> sizes;
  std::uint64_t start = 0;
  while (last_commit_.number == 0 || start > last_commit_.keep_from) {
    requireIntact(rows.step(), kMissing);
    const std::uint64_t position = rows.number(0);
    const ByteSpan data = rows.blob(2);
    requireIntact(rows.number(1) == checksumOf(data, position),
                  "a row of the log fails its checksum");
    requireIntact(start == 0 || position + data.size() == start, kMissing);
    if (start == 0) leftovers_end_ = position + data.size();
    start = position;
    readRow(textIn(data), records, sizes);
    if (last_commit_.number == 0) {
      if (records.empty() || !std::holds_alternative<CommitRecord>(records.back())) continue;
      last_commit_ = std::get<CommitRecord>(records.back());
      log_end_ = position + data.size();
    }
    for (std::size_t index = records.size(); index-- > 0;)
      visit(records[index], {position, sizes[index]});
    on_row(data.size());
  }
  rows.reset();
  requireIntact(last_commit_.number >= file_.marker().commit(),
                "commits that were confirmed are missing from headrace.db-wal");
  log_start_ = std::min(start, file_.connection().number("SELECT min(id) FROM log"));
}

void Database::startWriting() {
  guarded([this] {
    file_.startWriting();
    file_.marker().write(kStorageFormat, last_commit_.number);
    // What a change of format has left.
    for (const char* table : {"summary", "progress", "records"}) file_.clear(table);
    file_.clear("blocks", last_commit_.next_id);
  });
  if (status_.state == DiskState::Failed) throw StorageError(StorageError::Kind::Unusable, cause_);
  measureRoom(true);
}

void Database::guarded(const std::function<void()>& work) {
  if (status_.state == DiskState::Failed) return;
  try {
    work();
  } catch (const std::exception& error) {
    const auto* known = dynamic_cast<const StorageError*>(&error);
    const bool is_full = known && known->kind() == StorageError::Kind::Full;
    const bool is_damage = known && known->kind() == StorageError::Kind::Damaged;
    const char* remedy = is_damage ? "Stop the broker, and copy the folder with `headrace salvage`."
                                   : "Mend it, and restart the broker.";
    cause_ = error.what();
    status_.state = is_full ? DiskState::Full : DiskState::Failed;
    status_.problem = describeDisk(
        options_, is_full
                      ? "is full: " + cause_ + ". Consume or purge messages, or free space on it."
                      : "has failed: " + cause_ + ". " + remedy);
  }
}

CommitResult Database::commit(const Changes& changes, Millis now) {
  const CommitRequest& request = changes.request;
  status_.is_stored = false;
  reserve_bytes_ = request.reserve_bytes;
  guarded([&] {
    file_.keepRoom(workingRoom() + kRoomToResumeBytes + request.wanted_bytes);
    if (request.has_met_damage) file_.tolerateDamage();
    if (!changes.rows.empty() || !changes.deleted_blocks.empty()) {
      deleteLeftovers();
      if (status_.state == DiskState::Full && !request.adds) {
        writeInSlices(changes);
      } else {
        writeAtOnce(changes);
      }
      log_end_ = changes.position + bytesOf(changes.rows);
      if (changes.record) last_commit_ = *changes.record;
      ++commits_;
      last_commit_at_ = now;
      sync_at_ = std::min(sync_at_, now + kSyncWithinMs);
      tidy_at_ = std::min(tidy_at_, now + kIdleAfterMs);
    }
    if (request.confirms) {
      if (options_.syncs_always && sync_at_ != kNever) sync();
      options_.check_files();
    }
    status_.is_stored = true;
    resumeIfRoom();
    // The write-ahead log needs as much again.
    if (request.wanted_bytes > 0 && options_.disk_space().available > 3 * request.wanted_bytes)
      unlessFull([&] { file_.reserve(workingRoom() + request.wanted_bytes); });
  });
  if (status_.state == DiskState::Failed) status_.is_stored = false;
  measureRoom(request.checks_space);
  return status_;
}

void Database::writeAtOnce(const Changes& changes) {
  const std::uint64_t keep_from = changes.record.value_or(last_commit_).keep_from;
  const std::uint64_t new_start =
      keep_from - log_start_ < kMinDeletedLogBytes
          ? log_start_
          : std::min(keep_from, log_start_ + kSliceBytes + 4 * bytesOf(changes.rows));
  const auto write = [&](std::span<const StoredId> deleted_blocks) {
    // Deletions come first, so that their room serves the new rows.
    for (const StoredId id : deleted_blocks) delete_block_.bind(id).step();
    if (new_start > log_start_) delete_rows_.bind(log_start_, new_start).step();
    for (const Changes::SealedBlock& block : changes.blocks) putBlock(block);
    std::uint64_t position = changes.position;
    for (const std::string& row : changes.rows) position = putRow(position, row);
  };
  const std::uint64_t room_bytes = workingRoom();
  // A row that is damaged must not stop the rest.
  if (!withoutDamage([&] { file_.transact([&] { write(changes.deleted_blocks); }, room_bytes); })) {
    file_.transact([&] { write({}); }, room_bytes);
    undeleted_.insert(undeleted_.end(), changes.deleted_blocks.begin(),
                      changes.deleted_blocks.end());
    tidy_at_ = 0;
  }
  log_start_ = new_start;
}

// On a full disk, each of SQLite's transactions must fit the room of its log. The commit is still
// one, since none of it counts without its last row.
void Database::writeInSlices(const Changes& changes) {
  for (const StoredId id : changes.deleted_blocks) deleteAlone(id);
  deleteOldLog();
  for (const Changes::SealedBlock& block : changes.blocks) file_.transact([&] { putBlock(block); });
  leftovers_end_ = changes.position;
  for (const std::string& row : changes.rows) {
    file_.transact([&] { putRow(leftovers_end_, row); });
    leftovers_end_ += row.size();
  }
}

// No deletion is worth failing a commit for.
void Database::deleteAlone(StoredId block) {
  undeleted_.push_back(block);
  unlessFull([&] {
    if (!withoutDamage([&] { file_.transact([&] { delete_block_.bind(block).step(); }); }))
      file_.tolerateDamage();
    undeleted_.pop_back();
  });
}

void Database::putBlock(const Changes::SealedBlock& block) {
  const std::vector<std::uint32_t> checksums = checksumsOf(block.id, block.origin, block.records);
  const ByteSpan bytes(reinterpret_cast<const std::uint8_t*>(checksums.data()),
                       checksums.size() * sizeof checksums[0]);
  put_block_.bind(block.id, bytesIn(block.origin), bytes, block.records).step();
}

// Returns the next row's position.
std::uint64_t Database::putRow(std::uint64_t position, const std::string& row) {
  put_row_.bind(position, checksumOf(bytesIn(row), position), bytesIn(row)).step();
  return position + row.size();
}

// From the last to the first, so that a start never finds a gap.
void Database::deleteLeftovers() {
  while (leftovers_end_ > log_end_) {
    const std::uint64_t first = leftovers_end_ - std::min(leftovers_end_ - log_end_, kSliceBytes);
    file_.transact([&] { delete_rows_.bind(first, leftovers_end_).step(); });
    leftovers_end_ = first;
  }
}

void Database::deleteOldLog() {
  while (log_start_ < last_commit_.keep_from) {
    const std::uint64_t end = std::min(last_commit_.keep_from, log_start_ + kSliceBytes);
    file_.transact([&] { delete_rows_.bind(log_start_, end).step(); });
    log_start_ = end;
  }
}

std::uint64_t Database::workingRoom() const {
  return reserve_bytes_ + kErrorRoomBytes + file_.usedBytes() / kBytesPerErrorByte;
}

// Throws if the disk is still full.
void Database::resumeIfRoom() {
  if (status_.state != DiskState::Full) return;
  deleteOldLog();
  file_.reserve(workingRoom() + kRoomToResumeBytes);
  status_.state = DiskState::Working;
  status_.problem.clear();
}

void Database::measureRoom(bool checks_space) {
  constexpr std::uint64_t kShortBelowOneIn = 20;
  status_.room_bytes = file_.roomBytes();
  const std::filesystem::space_info disk =
      checks_space ? options_.disk_space() : std::filesystem::space_info{};
  status_.spare_bytes = status_.room_bytes - std::min(status_.room_bytes, workingRoom());
  status_.is_short_of_space =
      disk.available + status_.spare_bytes < disk.capacity / kShortBelowOneIn;
}

void Database::sync() {
  file_.sync();
  ++syncs_;
  sync_at_ = kNever;
  // On a full disk the commit is safe all the same, and must not be reported as refused.
  unlessFull([this] { file_.marker().write(kStorageFormat, last_commit_.number); });
}

Millis Database::nextMaintenance() const {
  return status_.state == DiskState::Failed ? kNever : std::min(sync_at_, tidy_at_);
}

bool Database::maintain(Millis now) {
  if (now < nextMaintenance() && !file_.needsCheckpoint()) return false;
  const bool is_tidy_due = now >= tidy_at_;
  // Otherwise a checkpoint that finds the disk full would be tried again without a pause.
  if (is_tidy_due) tidy_at_ = now + kIdleAfterMs;
  guarded([&] {
    if (now >= sync_at_) sync();
    if (file_.needsCheckpoint()) file_.checkpoint();
    if (is_tidy_due) unlessFull([&] { tidy(now); });
  });
  return true;
}

void Database::tidy(Millis now) {
  const bool is_idle = now - last_commit_at_ >= kIdleAfterMs;
  tidy_at_ = is_idle ? kNever : now + kIdleAfterMs;
  if (is_idle) deleteOldLog();
  for (const StoredId id : std::exchange(undeleted_, {})) deleteAlone(id);
  const std::uint64_t used_bytes = file_.usedBytes();
  // A vacuum would move the very pages that are about to be freed.
  const bool is_draining =
      std::exchange(used_at_last_tidy_bytes_, used_bytes) > used_bytes + kDrainingBytes;
  if (is_draining && !is_idle) return;
  if (vacuum(is_idle ? std::max(kKeptIdleBytes, used_bytes / 4)
                     : std::max(kKeptFreeBytes, used_bytes * 3 / 4))) {
    tidy_at_ = is_idle ? now : now + kBusyTidyEveryMs;
  } else if (is_idle && file_.needsTrim() && !file_.trim(false)) {
    tidy_at_ = now + kIdleAfterMs;
  } else if (file_.needsCheckpoint(is_idle)) {
    file_.checkpoint();
  }
}

// A page that is damaged cannot be moved, so the file then stays as long as it is.
bool Database::vacuum(std::uint64_t tolerated_bytes) {
  bool has_more = false;
  if (can_vacuum_) can_vacuum_ = withoutDamage([&] { has_more = file_.vacuum(tolerated_bytes); });
  return has_more;
}

void Database::checkFiles() { guarded(options_.check_files); }

void Database::close() {
  guarded([this] {
    sync();
    options_.check_files();
    file_.close();
  });
}

}  // namespace headrace
