#include "storage/salvage.h"

#include <algorithm>
#include <map>
#include <optional>
#include <utility>
#include <vector>

#include "storage/data_directory.h"
#include "storage/database.h"
#include "storage/database_copy.h"

namespace headrace {
namespace {

constexpr StoredId kEndOfIds = StoredId{1} << 62U;
constexpr std::size_t kSalvageCommitBytes = std::size_t{4} * 1024 * 1024;
// A damaged count may be anything, and progress takes memory for each id.
constexpr std::uint32_t kPlausibleRowIds = 1U << 24U;

// Returns false if it met damage.
template <typename Work>
bool withoutDamage(Work work) {
  try {
    work();
    return true;
  } catch (const StorageError& error) {
    if (error.kind() != StorageError::Kind::Damaged) throw;
    return false;
  }
}

// Writes what it is given to a new data directory, under new ids.
class SalvageWriter final : public StoreVisitor {
 public:
  SalvageWriter(const std::string& path, SalvageReport& report)
      : directory_(path), database_({directory_.databasePath(), false}), report_(report) {
    database_.load(*this, [](std::size_t) {});
    next_id_ = database_.nextId();
  }

  std::string databasePath() const { return directory_.databasePath(); }

  void visit(const StoredRun& run, const Messages& messages, const Attempts& progress) override {
    StoredRun copy = run;
    copy.first = next_id_;
    if (progress != Attempts{}) changes_.updates.push_back({next_id_, messages.count(), progress});
    add(messages.count(), encodeRecord(builder_, copy, messages));
    report_.messages += messages.count();
  }
  void visit(const StoredKey& key) override {
    addOne(key);
    ++report_.keys;
  }
  void visit(const StoredMembership& membership) override {
    addOne(membership);
    ++report_.memberships;
  }

  void close() {
    commit();
    database_.close();
    requireWorking();
  }

 private:
  template <typename Record>
  void addOne(Record record) {
    record.id = next_id_;
    add(1, encodeRecord(builder_, record));
  }

  void add(std::uint32_t count, ByteSpan record) {
    changes_.records.insert(changes_.records.end(), record.begin(), record.end());
    changes_.additions.push_back({next_id_, count, record.size()});
    next_id_ += count;
    if (changes_.records.size() >= kSalvageCommitBytes) commit();
  }

  void commit() {
    database_.commit(std::exchange(changes_, {}), 0);
    database_.maintain(0);
    requireWorking();
  }

  void requireWorking() const {
    if (database_.status().state == DiskState::Full)
      throw StorageError(StorageError::Kind::Full, "no space is left on it");
    if (database_.status().state == DiskState::Failed)
      throw StorageError(StorageError::Kind::Unusable, "the new files could not be written");
  }

  DataDirectory directory_;
  Database database_;
  SalvageReport& report_;
  flatbuffers::FlatBufferBuilder builder_;
  Changes changes_;
  StoredId next_id_ = 0;
};

struct FoundRow {
  std::uint32_t count = 0;
  std::uint64_t checksum = 0;
  std::vector<std::uint8_t> data;
  bool is_intact = false;
};
using FoundRows = std::map<StoredId, FoundRow>;

sqlite::Connection openCopy(const std::string& path) {
  sqlite::Connection connection(path, nullptr);
  // The first lets SQLite read a file that is cut short.
  connection.execute("PRAGMA writable_schema = ON; PRAGMA cell_size_check = ON");
  return connection;
}

std::optional<Summary> summaryOfCopy(const std::string& path) {
  std::optional<Summary> found;
  withoutDamage([&] {
    sqlite::Connection connection = openCopy(path);
    sqlite::Statement row(connection,
                          "SELECT last_commit, next_id, rows_checksum, checksum FROM summary");
    if (!row.step()) return;
    const Summary summary{row.number(0), row.number(1), row.number(2)};
    if (summary.checksum() == row.number(3)) found = summary;
  });
  return found;
}

// The first id after `bad` from which the statement reads again. Ids can be far apart, so the steps
// grow; but slowly, so as not to pass over good rows between two bad places.
StoredId nextReadableId(sqlite::Statement& rows, StoredId bad) {
  const auto is_readable = [&](StoredId id) {
    return withoutDamage([&] { rows.bind(id).step(); });
  };
  const StoredId start = bad;
  StoredId good = bad + 1;
  while (good < kEndOfIds && !is_readable(good)) {
    bad = good;
    good += 1 + (good - start) / 64;
  }
  while (good - bad > 1) {
    const StoredId middle = bad + (good - bad) / 2;
    (is_readable(middle) ? good : bad) = middle;
  }
  return good;
}

// `sql` selects the id, count, checksum and data of the rows from an id on. They are gathered in
// memory, as a broker's are, since a damaged tree may give them twice or out of order.
FoundRows findRows(const std::string& path, const char* sql) {
  FoundRows found;
  withoutDamage([&] {
    sqlite::Connection connection = openCopy(path);
    sqlite::Statement rows(connection, sql);
    StoredId from = 0;
    const auto read_on = [&] {
      for (rows.bind(from); rows.step();) {
        const StoredId id = rows.number(0);
        const ByteSpan data = rows.blob(3);
        FoundRow row{static_cast<std::uint32_t>(rows.number(1)), rows.number(2), {}};
        row.is_intact = row.checksum == checksumOf(data, id, row.count);
        if (row.is_intact) {
          row.data.assign(data.begin(), data.end());
          from = std::max(from, id + 1);
        }
        FoundRow& kept = found[id];
        if (!kept.is_intact || (row.is_intact && row.count > kept.count)) kept = std::move(row);
      }
    };
    while (from < kEndOfIds && !withoutDamage(read_on)) from = nextReadableId(rows, from);
  });
  return found;
}

// Returns false, and leaves `progress` as it was, if the row is damaged.
bool decodeFound(const FoundRow& row, RowProgress& progress) {
  if (!row.is_intact || progress.count() > kPlausibleRowIds) return false;
  RowProgress decoded = progress;
  if (!withoutDamage([&] { decoded.decode(row.data); })) return false;
  progress = std::move(decoded);
  return true;
}

// Returns the sum of the checksums that the rows claim.
std::uint64_t copyRows(const std::string& path, SalvageWriter& writer, SalvageReport& report) {
  const FoundRows progress_rows =
      findRows(path, "SELECT id, 0, checksum, data FROM progress WHERE id >= ?");
  std::uint64_t sum = 0;
  for (const auto& entry :
       findRows(path, "SELECT id, count, checksum, data FROM records WHERE id >= ?")) {
    const FoundRow& row = entry.second;
    RowProgress progress;
    progress.grow(row.count);
    const auto own = progress_rows.find(entry.first);
    const bool has_progress = own != progress_rows.end();
    const bool lost_progress = has_progress && !decodeFound(own->second, progress);
    sum += row.checksum + (has_progress ? own->second.checksum : 0);

    const std::uint64_t before = report.messages;
    if (!row.is_intact ||
        !withoutDamage([&] { visitRow(entry.first, row.data, progress, writer); })) {
      ++report.bad_rows;
      report.ids_in_bad_rows += progress.live();
    } else if (lost_progress) {
      ++report.bad_progress_rows;
      report.repeatable_messages += report.messages - before;
    }
  }
  return sum;
}

}  // namespace

SalvageReport salvage(const std::string& directory, const std::string& target,
                      const std::string& scratch) {
  const os::File lock = lockDirectory(directory);
  const std::string original = directory + '/' + kDatabaseName;
  const std::string path = scratch + '/' + kDatabaseName;
  SalvageReport report;

  std::uint64_t confirmed = 0;
  copyReadable(original + kMarkerSuffix, path + kMarkerSuffix);
  report.has_marker = withoutDamage([&] { confirmed = Marker(path, nullptr).commit(); });

  SalvageWriter writer(target, report);
  DatabaseCopy copy(original, path, writer.databasePath());
  copy.applyIntactLog();
  std::optional<Summary> summary = summaryOfCopy(path);
  // Otherwise a bad frame is only a torn last write, which is best left out.
  if (!summary || summary->last_commit < confirmed) {
    copy.applyWholeLog();
    summary = summaryOfCopy(path);
  }

  const std::uint64_t sum = copyRows(path, writer, report);
  writer.close();
  if (!summary) return report;
  report.has_summary = true;
  report.has_every_row = sum == summary->rows_checksum;
  report.missing_commits = confirmed - std::min(confirmed, summary->last_commit);
  return report;
}

}  // namespace headrace
