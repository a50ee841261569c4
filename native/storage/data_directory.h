#pragma once

#include <cstdint>
#include <string>

#include "net/descriptor.h"

namespace headrace {

// The folder of a broker's files, locked for as long as this lives. It is a `flock` on the folder
// itself, which keeps out a second broker in the same process too, and ends with the process.
class DataDirectory {
 public:
  // Makes the folder and its first files, if it is absent or empty. Throws StorageError.
  explicit DataDirectory(const std::string& path);
  DataDirectory(const DataDirectory&) = delete;
  DataDirectory& operator=(const DataDirectory&) = delete;
  ~DataDirectory();

  std::string databasePath() const;
  // Of the database and its log.
  std::uint64_t fileBytes() const;

 private:
  void open();
  void create();
  void writeFile(const std::string& name, const void* content, std::size_t size);

  const std::string path_;
  Descriptor folder_;
  bool had_log_ = true;
};

// Takes the lock of a folder that exists. Throws StorageError or std::system_error.
Descriptor lockDirectory(const std::string& path);

}  // namespace headrace
