#pragma once

// The database's tables. docs/durability.md says what they hold.
namespace headrace {

// Format 2 keeps them empty. So the same pages are the roots of the same tables in every database,
// which salvage relies on.
inline constexpr const char* kCreateFormat1Tables =
    "CREATE TABLE summary (id INTEGER PRIMARY KEY, last_commit, next_id, rows_checksum, checksum);"
    "CREATE TABLE records (id INTEGER PRIMARY KEY, count, checksum, data);"
    "CREATE TABLE progress (id INTEGER PRIMARY KEY, checksum, data);";

inline constexpr const char* kCreateTables =
    "CREATE TABLE IF NOT EXISTS log (id INTEGER PRIMARY KEY, checksum, data);"
    "CREATE TABLE IF NOT EXISTS blocks (id INTEGER PRIMARY KEY, origin, checksums, data);";

}  // namespace headrace
