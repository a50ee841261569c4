#include "storage/format1/salvage.h"

#include <map>
#include <vector>

#include "os/file.h"
#include "storage/format1/records.h"

namespace headrace::format1 {
namespace {

// A damaged count may be anything, and progress takes memory for each id.
constexpr std::uint32_t kPlausibleRowIds = 1U << 24U;

// A table's rows, gathered in a file, since a damaged tree may give them twice or out of order.
class FoundRows {
 public:
  struct Row {
    std::uint32_t count = 0;
    std::uint64_t checksum = 0;
    bool is_intact = false;
    std::uint64_t offset = 0;
    std::size_t size = 0;
  };

  // `sql` selects the id, count, checksum and data of the rows from an id on.
  FoundRows(DamagedDatabase& database, const char* sql, const std::string& spool) {
    const os::File file = os::openToWrite(spool);
    std::uint64_t end = 0;
    database.scan(sql, [&](sqlite::Statement& found) {
      const ByteSpan data = found.blob(3);
      Row row{static_cast<std::uint32_t>(found.number(1)), found.number(2), false, end,
              data.size()};
      row.is_intact = row.checksum == sipHashOf(data, found.number(0), row.count);
      if (row.is_intact) {
        os::writeAt(file, end, data);
        end += data.size();
      }
      Row& kept = rows[found.number(0)];
      if (!kept.is_intact || (row.is_intact && row.count > kept.count)) kept = row;
      return row.is_intact;
    });
    spool_ = os::openToRead(spool);
  }

  std::vector<std::uint8_t> dataOf(const Row& row) const {
    std::vector<std::uint8_t> data(row.size);
    if (!os::readAt(spool_, row.offset, data))
      throw StorageError(StorageError::Kind::Unusable, "a scratch file cannot be read");
    return data;
  }

  std::map<StoredId, Row> rows;

 private:
  os::File spool_;
};

// Returns false, and leaves `progress` as it was, if the row is damaged.
bool decodeFound(const FoundRows& found, const FoundRows::Row& row, RowProgress& progress) {
  if (!row.is_intact || progress.count() > kPlausibleRowIds) return false;
  RowProgress decoded = progress;
  if (!withoutDamage([&] { decoded.decode(found.dataOf(row)); })) return false;
  progress = std::move(decoded);
  return true;
}

}  // namespace

void salvageRows(DamagedDatabase& database, const std::string& spool, Importer& importer,
                 SalvageReport& report) {
  const FoundRows progress_rows(
      database, "SELECT id, 0, checksum, data FROM progress WHERE id >= ?", spool + "-progress");
  const FoundRows records(database, "SELECT id, count, checksum, data FROM records WHERE id >= ?",
                          spool + "-records");
  std::uint64_t sum = 0;
  for (const auto& entry : records.rows) {
    const FoundRows::Row& row = entry.second;
    RowProgress progress(row.count);
    const auto own = progress_rows.rows.find(entry.first);
    const bool has_progress = own != progress_rows.rows.end();
    const bool lost_progress = has_progress && !decodeFound(progress_rows, own->second, progress);
    sum += row.checksum + (has_progress ? own->second.checksum : 0);

    const std::uint64_t before = importer.messages;
    if (!row.is_intact ||
        !withoutDamage([&] { importRow(entry.first, records.dataOf(row), progress, &importer); })) {
      ++report.bad_rows;
      report.ids_in_bad_rows += progress.live();
    } else if (lost_progress) {
      ++report.bad_progress_rows;
      report.repeatable_messages += importer.messages - before;
    }
  }
  withoutDamage([&] {
    const std::optional<Summary> summary = summaryOf(database.connection());
    report.has_every_row = summary && summary->rows_checksum == sum;
  });
}

}  // namespace headrace::format1
