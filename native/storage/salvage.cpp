#include "storage/salvage.h"

#include <algorithm>
#include <optional>

#include "storage/damaged_database.h"
#include "storage/data_directory.h"
#include "storage/database_copy.h"
#include "storage/format1/records.h"
#include "storage/format1/salvage.h"
#include "storage/log_salvage.h"

namespace headrace {
namespace {

constexpr std::uint64_t kSalvageBatchBytes = std::uint64_t{4} * kMiB;

// A scratch copy, and how far its commits go.
struct Survey {
  // `format` is 0 if that is not known.
  Survey(const std::string& path, std::uint64_t format) : database(path) {
    std::optional<format1::Summary> summary;
    if (format != kStorageFormat)
      withoutDamage([&] { summary = format1::summaryOf(database.connection()); });
    if (summary) last_commit = summary->last_commit;
    if (summary || format == 1) return;
    log.emplace(database);
    if (log->last_commit) last_commit = log->last_commit->number;
    if (format == 0 && log->rows.empty()) log.reset();
  }

  DamagedDatabase database;
  // Unset in format 1.
  std::optional<FoundLog> log;
  std::optional<std::uint64_t> last_commit;
};

}  // namespace

SalvageReport salvage(const std::string& directory, const std::string& target,
                      const std::string& scratch) {
  const os::File lock = lockDirectory(directory);
  const std::string original = directory + '/' + kDatabaseName;
  const std::string path = scratch + '/' + kDatabaseName;
  SalvageReport report;

  std::uint64_t format = 0;
  std::uint64_t confirmed = 0;
  copyReadable(original + kMarkerSuffix, path + kMarkerSuffix);
  report.has_marker = withoutDamage([&] {
    const Marker marker(path, nullptr);
    format = marker.format();
    confirmed = marker.commit();
  });

  const DataDirectory new_directory(target);
  DatabaseFile file(new_directory.databasePath(), nullptr);
  createDatabase(file);
  file.checkHeader();
  Database database(file, {.path = new_directory.databasePath(), .syncs_always = false});
  database.replay([](const Record&, LogPlace) {}, [](std::size_t) {});
  database.startWriting();

  DatabaseCopy copy(original, path, new_directory.databasePath());
  copy.applyIntactLog();
  std::optional<Survey> survey(std::in_place, path, format);
  // Otherwise a bad frame is only a torn last write, which is best left out.
  if (!survey->last_commit || *survey->last_commit < confirmed) {
    survey.reset();
    copy.applyWholeLog();
    survey.emplace(path, format);
  }
  report.has_summary = survey->last_commit.has_value();
  report.missing_commits = confirmed - std::min(confirmed, survey->last_commit.value_or(confirmed));

  Importer importer(file, database, kSalvageBatchBytes);
  if (survey->log) {
    salvageLog(survey->database, *survey->log, importer, report);
  } else {
    format1::salvageRows(survey->database, scratch + "/rows", importer, report);
  }
  importer.finish(survey->log ? survey->log->last_commit.value_or(CommitRecord{}) : CommitRecord{});
  database.close();
  if (database.status().state == DiskState::Failed)
    throw StorageError(StorageError::Kind::Unusable, database.cause());
  report.messages = importer.messages;
  report.keys = importer.keys;
  report.memberships = importer.memberships;
  return report;
}

}  // namespace headrace
