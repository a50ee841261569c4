#pragma once

#include <cstdint>
#include <optional>

#include "storage/format1/row_progress.h"
#include "storage/importer.h"

// Reads the rows of format 1, which format1.fbs describes.
namespace headrace::format1 {

// The one row of `summary`.
struct Summary {
  std::uint64_t last_commit = 0;
  // The sum of every other row's checksum, which shows a row that is missing or out of date.
  std::uint64_t rows_checksum = 0;
};

// Nothing if it is missing or fails its checksum. Throws StorageError.
std::optional<Summary> summaryOf(sqlite::Connection& connection);

// Gives the importer what is not removed of a row whose ids start at `first`. Without one, it only
// checks the row. `records` must be aligned for any number. Throws StorageError.
void importRow(StoredId first, ByteSpan records, const RowProgress& progress, Importer* importer);

}  // namespace headrace::format1
