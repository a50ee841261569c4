#include "storage/data_directory.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include <filesystem>
#include <system_error>

#include "core/names.h"
#include "storage/marker.h"
#include "storage/storage_error.h"

namespace headrace {
namespace {

namespace fs = std::filesystem;

constexpr const char* kNewMarkerName = "headrace.db-commit.new";

std::uint64_t sizeOrZero(const std::string& path) {
  std::error_code error;
  const std::uintmax_t size = fs::file_size(path, error);
  return error ? 0 : size;
}

// What a fresh volume, a checkout or a broker's own socket puts in a folder that is otherwise
// empty.
bool isHarmless(const fs::directory_entry& entry) {
  const std::string name = entry.path().filename();
  return name.starts_with('.') || name == "lost+found" || name.ends_with(".lock") ||
         name == kNewMarkerName || entry.is_socket();
}

Descriptor openFolder(const fs::path& path) {
  return Descriptor(::open(path.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC), "open a folder");
}

void syncFolder(const fs::path& path) {
  if (fsync(openFolder(path).get()) != 0) throw systemError("sync a folder");
}

// A new folder outlasts a power cut only once its parent is synced.
void makeFolder(const fs::path& path, mode_t mode) {
  if (fs::exists(path)) return;
  makeFolder(path.parent_path(), 0777);
  if (mkdir(path.c_str(), mode) != 0 && errno != EEXIST) throw systemError("make the folder");
  syncFolder(path.parent_path());
}

}  // namespace

Descriptor lockDirectory(const std::string& path) {
  Descriptor folder = openFolder(path);
  if (flock(folder.get(), LOCK_EX | LOCK_NB) == 0) return folder;
  if (errno == EWOULDBLOCK)
    throw StorageError(StorageError::Kind::InUse, "another broker has it open");
  throw systemError("lock the folder");
}

DataDirectory::DataDirectory(const std::string& path) : path_(path) {
  try {
    open();
  } catch (const std::system_error& error) {
    const bool is_full = error.code().value() == ENOSPC || error.code().value() == EDQUOT;
    throw StorageError(is_full ? StorageError::Kind::Full : StorageError::Kind::Unusable,
                       error.code().message());
  }
}

// SQLite makes an empty log even to read, and a start that fails is to change nothing.
DataDirectory::~DataDirectory() {
  const std::string log = databasePath() + kLogSuffix;
  if (!had_log_ && sizeOrZero(log) == 0) unlink(log.c_str());
}

std::string DataDirectory::databasePath() const { return path_ + '/' + kDatabaseName; }

std::uint64_t DataDirectory::fileBytes() const {
  return sizeOrZero(databasePath()) + sizeOrZero(databasePath() + kLogSuffix);
}

void DataDirectory::open() {
  makeFolder(path_, 0700);
  folder_ = lockDirectory(path_);
  if (access(path_.c_str(), W_OK) != 0) throw systemError("write to the folder");
  const std::string database = databasePath();
  if (!fs::exists(database + kMarkerSuffix)) create();
  // SQLite would delete the log of a database that is empty.
  if (Marker(database, nullptr).commit() == 0) {
    unlink((database + kLogSuffix).c_str());
    writeFile(kDatabaseName, nullptr, 0);
    syncFolder(path_);
  } else {
    requireIntact(sizeOrZero(database) > 0, "headrace.db is missing or empty");
  }
  if (access(database.c_str(), R_OK | W_OK) != 0) throw systemError("write to the database");
  had_log_ = fs::exists(database + kLogSuffix);
}

// The marker comes first, and whole or not at all. So a database without one has lost it.
void DataDirectory::create() {
  const std::string database = databasePath();
  requireIntact(!fs::exists(database) && !fs::exists(database + kLogSuffix),
                "headrace.db-commit is missing");
  for (const fs::directory_entry& entry : fs::directory_iterator(path_)) {
    if (isHarmless(entry)) continue;
    throw StorageError(StorageError::Kind::Unusable,
                       "it is no data directory, and holds other files, such as " +
                           inQuotes(entry.path().filename().string()));
  }
  const Marker::Content content = Marker::contentFor(0);
  writeFile(kNewMarkerName, content.data(), sizeof content);
  fs::rename(path_ + '/' + kNewMarkerName, database + kMarkerSuffix);
  syncFolder(path_);
}

void DataDirectory::writeFile(const std::string& name, const void* content, std::size_t size) {
  const Descriptor file(
      openat(folder_.get(), name.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600),
      "make a file");
  if ((size > 0 && write(file.get(), content, size) != static_cast<ssize_t>(size)) ||
      fsync(file.get()) != 0)
    throw systemError("write a file");
}

}  // namespace headrace
