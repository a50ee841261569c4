#pragma once

#include <cstddef>
#include <functional>
#include <optional>
#include <vector>

#include "core/operations/recovery.h"
#include "storage/block_rows.h"
#include "storage/database.h"

namespace headrace {

// One broker's database, open for a writer and for a reader. It has no thread and no clock.
class StoredData {
 public:
  using OnRead = std::function<void(std::size_t bytes)>;

  // Makes the database if its marker says so, changes its format if that is older, and loads it. No
  // file is changed until all that a start checks is found intact. `on_read` is told of progress,
  // and may throw to give up. Throws StorageError.
  StoredData(const DatabaseOptions& options, Recovery& recovery, const OnRead& on_read);

  Database& database() { return *database_; }
  // It may run on another thread than the database's.
  void read(std::vector<BlockRead>& reads);

 private:
  void load(Recovery& recovery, const OnRead& on_read);

  const DatabaseOptions options_;
  DatabaseFile file_;
  std::optional<Database> database_;
  std::optional<sqlite::Connection> reading_;
  std::optional<BlockReader> reader_;
};

}  // namespace headrace
