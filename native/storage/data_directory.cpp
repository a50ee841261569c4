#include "storage/data_directory.h"

#include <filesystem>
#include <system_error>

#include "core/values/names.h"
#include "os/ipc_listener.h"
#include "storage/marker.h"
#include "storage/storage_error.h"

namespace headrace {
namespace {

namespace fs = std::filesystem;

constexpr const char* kNewMarkerName = "headrace.db-commit.new";

std::uint64_t sizeOrZero(const std::string& path) {
  std::error_code error;
  const std::uintmax_t size = fs::file_size(os::systemPath(path), error);
  return error ? 0 : size;
}

bool isPresent(const std::string& path) { return fs::exists(os::systemPath(path)); }

void removeIfPresent(const std::string& path) {
  std::error_code ignored;
  fs::remove(os::systemPath(path), ignored);
}

// What a fresh volume, a checkout, a file manager or a broker's own socket puts in a folder that is
// otherwise empty.
bool isHarmless(const std::string& folder, const std::string& name) {
  return name.starts_with('.') || name == "lost+found" || name == "desktop.ini" ||
         name == "System Volume Information" || name == "$RECYCLE.BIN" || name.ends_with(".lock") ||
         name == kNewMarkerName || os::isIpcPath(folder + '/' + name);
}

// A new folder outlasts a power cut only once its parent is synced.
void makeFolders(const std::string& path, bool is_private) {
  if (isPresent(path)) {
    if (fs::is_directory(os::systemPath(path))) return;
    throw std::system_error(std::make_error_code(std::errc::not_a_directory));
  }
  const std::string parent = os::textOf(os::pathOf(path).parent_path());
  // On Windows even a root can be missing.
  if (parent == path || parent.empty())
    throw std::system_error(std::make_error_code(std::errc::no_such_file_or_directory));
  makeFolders(parent, false);
  os::makeFolder(path, is_private);
  os::syncFolder(parent);
}

StorageError storageErrorOf(const std::system_error& error) {
  const bool is_full = os::isDiskFull(error.code());
  return {is_full ? StorageError::Kind::Full : StorageError::Kind::Unusable,
          error.code().message()};
}

}  // namespace

os::File lockDirectory(const std::string& path) {
  os::File lock = os::tryLockFolder(path);
  if (!lock) throw StorageError(StorageError::Kind::InUse, "another broker has it open");
  return lock;
}

void makePrivateFolder(const std::string& path) { makeFolders(path, true); }

DataDirectory::DataDirectory(const std::string& path) : path_(path) {
  try {
    open();
  } catch (const std::system_error& error) {
    throw storageErrorOf(error);
  }
}

// SQLite makes an empty log even to read, and a start that fails is to change nothing.
DataDirectory::~DataDirectory() {
  const std::string log = databasePath() + kLogSuffix;
  if (!had_log_ && sizeOrZero(log) == 0) removeIfPresent(log);
}

std::string DataDirectory::databasePath() const { return path_ + '/' + kDatabaseName; }

std::uint64_t DataDirectory::fileBytes() const {
  return sizeOrZero(databasePath()) + sizeOrZero(databasePath() + kLogSuffix);
}

fs::space_info DataDirectory::diskSpace() const {
  std::error_code error;
  const fs::space_info space = fs::space(os::systemPath(path_), error);
  return error ? fs::space_info{} : space;
}

bool DataDirectory::allocate(std::uint64_t size, std::uint64_t end) const {
  try {
    return os::allocate(database_lock_, size, end);
  } catch (const std::system_error& error) {
    throw storageErrorOf(error);
  }
}

void DataDirectory::rememberFiles() {
  for (const char* suffix : {"", kLogSuffix, kMarkerSuffix}) {
    const std::string path = databasePath() + suffix;
    if (const std::optional<os::FileId> id = os::idOf(path)) files_.emplace_back(path, *id);
  }
}

void DataDirectory::checkFiles() const {
  for (const auto& [path, id] : files_) {
    if (os::idOf(path).value_or(id) == id) continue;
    throw StorageError(StorageError::Kind::Unusable,
                       "the folder or its files were deleted, moved or replaced");
  }
}

void DataDirectory::open() {
  makePrivateFolder(path_);
  lock_ = lockDirectory(path_);
  os::requireWritable(path_);
  const std::string database = databasePath();
  if (!isPresent(database + kMarkerSuffix)) create();
  // SQLite would delete the log of a database that is empty.
  if (Marker(database, nullptr).commit() == 0) {
    removeIfPresent(database + kLogSuffix);
    writeFile(kDatabaseName, {});
    os::syncFolder(path_);
  } else {
    requireIntact(sizeOrZero(database) > 0, "headrace.db is missing or empty");
  }
  os::requireWritable(database);
  database_lock_ = os::tryLockDatabase(database);
  if (!database_lock_)
    throw StorageError(StorageError::Kind::InUse, "another program has its database open");
  had_log_ = isPresent(database + kLogSuffix);
}

// The marker comes first, and whole or not at all. So a database without one has lost it.
void DataDirectory::create() {
  const std::string database = databasePath();
  requireIntact(!isPresent(database) && !isPresent(database + kLogSuffix),
                "headrace.db-commit is missing");
  for (const fs::directory_entry& entry : fs::directory_iterator(os::systemPath(path_))) {
    const std::string name = os::textOf(entry.path().filename());
    if (isHarmless(path_, name)) continue;
    throw StorageError(StorageError::Kind::Unusable,
                       "it is no data directory, and holds other files, such as " + inQuotes(name));
  }
  const Marker::Content content = Marker::contentFor(kStorageFormat, 0);
  writeFile(kNewMarkerName,
            {reinterpret_cast<const std::uint8_t*>(content.data()), sizeof content});
  fs::rename(os::systemPath(path_ + '/' + kNewMarkerName),
             os::systemPath(database + kMarkerSuffix));
  os::syncFolder(path_);
}

void DataDirectory::writeFile(const std::string& name, ByteSpan content) {
  const os::File file = os::openToWrite(path_ + '/' + name);
  os::writeAt(file, 0, content);
  os::syncFile(file);
}

}  // namespace headrace
