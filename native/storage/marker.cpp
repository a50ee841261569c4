#include "storage/marker.h"

#include <cstring>

#include "storage/storage_error.h"

namespace headrace {
namespace {

constexpr const char* kMagic = "headrace";

std::uint64_t markerChecksum(const Marker::Content& content) {
  return sipHashOf(
      {reinterpret_cast<const std::uint8_t*>(content.data()), 3 * sizeof(std::uint64_t)}, 0, 0);
}

}  // namespace

Marker::Content Marker::contentFor(std::uint64_t format, std::uint64_t commit) {
  Content content{0, format, commit, 0};
  std::memcpy(content.data(), kMagic, sizeof(std::uint64_t));
  content[3] = markerChecksum(content);
  return content;
}

Marker::Marker(const std::string& database_path, const char* vfs)
    // SQLite's file names end in two zero bytes.
    : path_(sqlite::fileName(database_path + kMarkerSuffix) + '\0') {
  sqlite3_vfs& layer = *sqlite3_vfs_find(vfs);
  memory_.resize(static_cast<std::size_t>(layer.szOsFile) / sizeof(std::uint64_t) + 1);
  int opened_as = 0;
  const int code = layer.xOpen(&layer, path_.c_str(), &file(),
                               SQLITE_OPEN_READWRITE | SQLITE_OPEN_SUPER_JOURNAL, &opened_as);
  if (code != SQLITE_OK) sqlite::fail(code);
  try {
    if ((opened_as & SQLITE_OPEN_READONLY) != 0)
      throw StorageError(StorageError::Kind::Unusable, "its files are read-only");
    read();
  } catch (const StorageError&) {
    file().pMethods->xClose(&file());
    throw;
  }
}

Marker::~Marker() { file().pMethods->xClose(&file()); }

void Marker::read() {
  Content content{};
  const std::uint64_t size = sqlite::sizeOf(file());
  requireIntact(size >= sizeof content, "headrace.db-commit is cut short");
  sqlite::check(file().pMethods->xRead(&file(), content.data(), sizeof content, 0));
  requireIntact(content[0] == contentFor(0, 0)[0] && content[3] == markerChecksum(content),
                "headrace.db-commit fails its checksum");
  if (content[1] > kStorageFormat) {
    throw StorageError(StorageError::Kind::NewerFormat,
                       "it has format " + std::to_string(content[1]) +
                           ", and this broker knows none after " + std::to_string(kStorageFormat));
  }
  format_ = content[1];
  commit_ = content[2];
}

void Marker::write(std::uint64_t format, std::uint64_t commit) {
  const Content content = contentFor(format, commit);
  sqlite::check(file().pMethods->xWrite(&file(), content.data(), sizeof content, 0));
  format_ = format;
  commit_ = commit;
}

void Marker::sync() { sqlite::sync(file()); }

}  // namespace headrace
