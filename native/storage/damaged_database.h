#pragma once

#include <functional>
#include <optional>
#include <string>

#include "storage/file_layer.h"
#include "storage/sqlite.h"

namespace headrace {

// Reads a scratch copy of a database whose pages may be damaged.
class DamagedDatabase {
 public:
  explicit DamagedDatabase(std::string path) : path_(std::move(path)) {}

  // Throws StorageError.
  sqlite::Connection& connection();
  // `sql` selects the rows from an id on, with their ids first. `visit` returns whether a row is
  // intact. The scan goes on past the pages that cannot be read, and may give a row twice.
  void scan(const char* sql, const std::function<bool(sqlite::Statement& row)>& visit);

 private:
  const std::string path_;
  FileLayer layer_{nullptr};
  std::optional<sqlite::Connection> connection_;
};

}  // namespace headrace
