#pragma once

#include <cstdint>
#include <string>

namespace headrace {

struct SalvageReport {
  // What was copied.
  std::uint64_t messages = 0;
  std::uint64_t keys = 0;
  std::uint64_t memberships = 0;

  // Rows of messages that are damaged, and how much was lost with them.
  std::uint64_t bad_rows = 0;
  std::uint64_t ids_in_bad_rows = 0;
  // Rows that told what had happened to messages, and the messages that may come again for it.
  std::uint64_t bad_progress_rows = 0;
  std::uint64_t repeatable_messages = 0;
  // Confirmed commits that the files lack. Without a marker, nobody can tell.
  std::uint64_t missing_commits = 0;
  bool has_marker = false;
  // The number of some commit could be read.
  bool has_summary = false;
  // No row is missing that is not counted above.
  bool has_every_row = false;
};

// Copies all that can be read of `directory`, which it locks and does not change, to the new data
// directory `target`. `scratch` is an empty folder. Throws StorageError or std::system_error.
SalvageReport salvage(const std::string& directory, const std::string& target,
                      const std::string& scratch);

}  // namespace headrace
