#pragma once

#include <cstdint>
#include <filesystem>
#include <string>
#include <utility>
#include <vector>

#include "os/file.h"
#include "storage/checksum.h"

namespace headrace {

// The folder of a broker's files, locked for as long as this lives. The lock keeps out a second
// broker in the same process too, and ends with the process.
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
  // All zeros if it cannot be told.
  std::filesystem::space_info diskSpace() const;
  // As os::allocate does, for the database. Throws StorageError.
  bool allocate(std::uint64_t size, std::uint64_t end) const;

  // Call it once all of the files are open.
  void rememberFiles();
  // Throws StorageError if their paths no longer lead to them, since a restart would not find what
  // is written.
  void checkFiles() const;

 private:
  void open();
  void create();
  void writeFile(const std::string& name, ByteSpan content);

  const std::string path_;
  os::File lock_;
  os::File database_lock_;
  std::vector<std::pair<std::string, os::FileId>> files_;
  bool had_log_ = true;
};

// Takes the lock of a folder that exists. Throws StorageError or std::system_error.
os::File lockDirectory(const std::string& path);
// Makes it and its parents, if need be, to outlast a power cut. Throws std::system_error.
void makePrivateFolder(const std::string& path);

}  // namespace headrace
