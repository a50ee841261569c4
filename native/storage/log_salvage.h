#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "storage/damaged_database.h"
#include "storage/importer.h"
#include "storage/salvage.h"

namespace headrace {

// The rows that can be read of a log in format 2.
struct FoundLog {
  explicit FoundLog(DamagedDatabase& database);

  std::map<std::uint64_t, std::string> rows;
  // The position of the last row that fails its checksum, or 0.
  std::uint64_t last_bad_position = 0;
  std::optional<CommitRecord> last_commit;
  std::uint64_t end = 0;
};

// Copies what the log describes. If it has lost rows, the messages that it no longer accounts for
// are copied as if they were new.
void salvageLog(DamagedDatabase& database, const FoundLog& log, Importer& importer,
                SalvageReport& report);

}  // namespace headrace
