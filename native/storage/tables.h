#pragma once

#include <cstdint>

#include "storage/records.h"

// The database's tables, and the checksums that cover them. SQLite's pages have none.
namespace headrace {

// A row of `records` holds the ids from `id` on, and `progress` has a row with the same `id` once
// anything has happened to them.
inline constexpr const char* kCreateTables =
    "CREATE TABLE summary (id INTEGER PRIMARY KEY, last_commit, next_id, rows_checksum, checksum);"
    "CREATE TABLE records (id INTEGER PRIMARY KEY, count, checksum, data);"
    "CREATE TABLE progress (id INTEGER PRIMARY KEY, checksum, data);";

// The one row of `summary`.
struct Summary {
  std::uint64_t checksum() const {
    return checksumOf({reinterpret_cast<const std::uint8_t*>(&rows_checksum), sizeof rows_checksum},
                      last_commit, next_id);
  }

  std::uint64_t last_commit = 0;
  StoredId next_id = 1;
  // The sum of every row's checksum, which shows a row that is missing or out of date.
  std::uint64_t rows_checksum = 0;
};

inline std::uint64_t recordsChecksum(StoredId id, std::uint32_t count, ByteSpan data) {
  return checksumOf(data, id, count);
}
inline std::uint64_t progressChecksum(StoredId id, ByteSpan data) {
  return checksumOf(data, id, 0);
}

}  // namespace headrace
