#include "storage/format1/conversion.h"

#include <algorithm>
#include <string>
#include <vector>

#include "storage/format1/records.h"
#include "storage/importer.h"
#include "storage/tables.h"

namespace headrace::format1 {
namespace {

using OnRead = std::function<void(std::size_t bytes)>;

// Small enough for the room that the write-ahead log has on a full disk.
constexpr std::uint64_t kConversionBatchBytes = std::uint64_t{256} * kKiB;
// Format 2 adds a time and a checksum to each message.
constexpr std::uint64_t kAddedPerMessageBytes = 8;
// Covers the part of the reserve that does not grow with the data.
constexpr std::uint64_t kFixedReserveBytes = std::uint64_t{2} * kMiB;

// Checks every row as it goes. With an importer, it copies them too. Returns how many messages,
// keys and memberships there are.
std::uint64_t readRows(DatabaseFile& file, Importer* importer, const OnRead& on_read) {
  const std::optional<Summary> summary = summaryOf(file.connection());
  requireIntact(summary.has_value(), "the summary is missing or fails its checksum");
  requireIntact(summary->last_commit >= file.marker().commit(),
                "commits that were confirmed are missing from headrace.db-wal");
  sqlite::Statement next(
      file.connection(),
      "SELECT id, count, records.checksum, records.data, progress.checksum, progress.data "
      "FROM records LEFT JOIN progress USING (id) WHERE id >= ? ORDER BY id LIMIT 1");
  std::uint64_t sum = 0;
  std::uint64_t live = 0;
  for (StoredId end = 0; next.bind(end).step();) {
    const StoredId id = next.number(0);
    const auto count = static_cast<std::uint32_t>(next.number(1));
    const std::vector<std::uint8_t> records(next.blob(3).begin(), next.blob(3).end());
    requireIntact(id >= end && count > 0 && next.number(2) == sipHashOf(records, id, count),
                  "a row of messages fails its checksum");
    RowProgress progress(count);
    if (!next.isNull(4)) {
      requireIntact(next.number(4) == sipHashOf(next.blob(5), id, 0),
                    "a row of progress fails its checksum");
      progress.decode(next.blob(5));
    }
    sum += next.number(2) + next.number(4);
    live += progress.live();
    end = id + count;
    // The importer commits, which a statement that is open would hinder.
    next.reset();
    importRow(id, records, progress, importer);
    // Each row is read twice.
    on_read(records.size() / 2);
  }
  requireIntact(sum == summary->rows_checksum, "rows are missing or out of date");
  return live;
}

void clearCopy(DatabaseFile& file) {
  for (const char* table : {"log", "blocks"}) file.clear(table);
}

CommitRecord copy(DatabaseFile& file, const DatabaseOptions& options, std::uint64_t reserve_bytes,
                  const OnRead& on_read) {
  file.startWriting();
  file.transact([&] { file.connection().execute(kCreateTables); });
  try {
    clearCopy(file);
    Database database(file, options);
    Importer importer(file, database, kConversionBatchBytes);
    readRows(file, &importer, on_read);
    // Format 1's times are on the wall clock.
    const CommitRecord record = importer.finish({});
    file.reserve(reserve_bytes);
    return record;
  } catch (const StorageError& error) {
    if (error.kind() != StorageError::Kind::Full) throw;
    // The disk gets its room back.
    clearCopy(file);
    while (file.vacuum(0)) continue;
    file.trim(true);
    throw;
  }
}

}  // namespace

void convert(DatabaseFile& file, const DatabaseOptions& options, const OnRead& on_read) {
  const std::uint64_t live = readRows(file, nullptr, on_read);
  file.checkPages();
  const std::uint64_t old_bytes = file.usedBytes();
  // Without its reserve, the directory would refuse sends with no way back. The old rows' room
  // serves for a part of it.
  const std::uint64_t reserve_bytes =
      std::max(kReservePerMessageBytes * live, old_bytes / 2) - old_bytes / 2 + kFixedReserveBytes;
  const std::uint64_t copy_bytes = (old_bytes + kAddedPerMessageBytes * live) * 5 / 4;
  const std::uint64_t needed_mebibytes = (copy_bytes + reserve_bytes) / kMiB + 3;
  try {
    const CommitRecord record = copy(file, options, reserve_bytes, on_read);
    file.sync();
    file.marker().write(kStorageFormat, record.number);
    file.marker().sync();
  } catch (const StorageError& error) {
    if (error.kind() != StorageError::Kind::Full) throw;
    throw StorageError(error.kind(), "its change to format 2 needs about " +
                                         std::to_string(needed_mebibytes) +
                                         " MiB free, and until then it stays whole in format 1");
  }
}

}  // namespace headrace::format1
