#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "os/file.h"

namespace headrace {

// A scratch copy of a damaged database, mended as far as SQLite needs to read its rows. It follows
// the file format that SQLite documents. Every method throws std::system_error.
class DatabaseCopy {
 public:
  // `model` is an intact database of the same format. Absent files count as empty.
  DatabaseCopy(const std::string& original, const std::string& path, const std::string& model);

  // Applies the commits in the original's log up to the first bad frame, as SQLite does.
  void applyIntactLog();
  // Applies them all. A bad frame then spoils its own page, and not every commit after it.
  void applyWholeLog();

 private:
  using Bytes = std::vector<std::uint8_t>;

  Bytes frameAt(std::uint64_t index) const;
  void apply(const std::vector<std::uint64_t>& frames);

  os::File file_;
  os::File log_;
  std::uint64_t frame_count_ = 0;
  Bytes first_page_;
};

// What cannot be read, such as a bad sector, becomes zeros. An absent file becomes an empty one.
void copyReadable(const std::string& from, const std::string& to);

}  // namespace headrace
