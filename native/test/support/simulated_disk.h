#pragma once

#include <sqlite3.h>

#include <algorithm>
#include <cstdint>
#include <map>
#include <random>
#include <string>
#include <utility>
#include <vector>

namespace headrace::test {

// A file layer for SQLite that lies in memory, and can fail, fill up and lose power.
class SimulatedDisk {
 public:
  static constexpr const char* kName = "simulated";

  enum class Fault : std::uint8_t {
    None,
    // One write or sync reports an I/O error.
    Write,
    Sync,
    // One write finds no room, as even an overwrite may on a copy-on-write file system.
    NoRoom,
    // One read reports an I/O error.
    Read,
    // The process dies at a write or a sync, so none has any effect from then on.
    Crash,
  };

  SimulatedDisk() : layer_(*sqlite3_vfs_find(nullptr)) {
    layer_.szOsFile = sizeof(Handle);
    layer_.zName = kName;
    layer_.pAppData = this;
    layer_.xOpen = open;
    layer_.xDelete = [](sqlite3_vfs* layer, const char* path, int) {
      if (diskOf(layer).has_crashed) return SQLITE_IOERR_DELETE;
      diskOf(layer).files_.erase(path);
      return SQLITE_OK;
    };
    layer_.xAccess = [](sqlite3_vfs* layer, const char* path, int, int* exists) {
      *exists = diskOf(layer).sizeOf(path) > 0 ? 1 : 0;
      return SQLITE_OK;
    };
    layer_.xFullPathname = [](sqlite3_vfs*, const char* path, int size, char* full) {
      sqlite3_snprintf(size, full, "%s", path);
      return SQLITE_OK;
    };
    sqlite3_vfs_register(&layer_, 0);
  }
  SimulatedDisk(const SimulatedDisk&) = delete;
  SimulatedDisk& operator=(const SimulatedDisk&) = delete;
  ~SimulatedDisk() { sqlite3_vfs_unregister(&layer_); }

  void put(const std::string& path, const std::string& content) {
    files_[path] = {content, content, {}};
  }
  std::uint64_t sizeOf(const std::string& path) const {
    const auto found = files_.find(path);
    return found == files_.end() ? 0 : found->second.content.size();
  }
  // For a test to look at, or to damage.
  std::string& contentOf(const std::string& path) { return files_.at(path).content; }
  std::uint64_t usedBytes() const {
    std::uint64_t bytes = 0;
    for (const auto& entry : files_) bytes += entry.second.content.size();
    return bytes;
  }

  // The fault comes after `calls` more of the calls that it applies to.
  void plan(Fault fault, std::uint64_t calls = 0) {
    fault_ = fault;
    calls_left_ = calls;
  }
  // For the next process.
  void mend() {
    fault_ = Fault::None;
    has_crashed = has_failed = has_failed_to_read = false;
  }

  // Each sector of each write that is not synced is kept or lost by itself.
  void cutPower(std::mt19937_64& random, std::uint64_t percent_kept) {
    for (auto& [path, file] : files_) {
      for (const Change& change : std::exchange(file.unsynced, {})) {
        if (change.bytes.empty() && random() % 100 < percent_kept) apply(change, file.synced);
        for (std::size_t done = 0, size = 0; done < change.bytes.size(); done += size) {
          size = kSectorBytes - (change.offset + done) % kSectorBytes;
          if (random() % 100 < percent_kept)
            apply({change.offset + done, change.bytes.substr(done, size)}, file.synced);
        }
      }
      file.content = file.synced;
    }
  }

  std::uint64_t capacity = UINT64_MAX;
  bool has_crashed = false;
  bool has_failed = false;
  bool has_failed_to_read = false;
  // While it is set, reads are the test's own: they neither fail nor count.
  bool is_inspected = false;
  std::uint64_t syncs_after_failure = 0;
  std::uint64_t written_bytes = 0;
  std::uint64_t read_bytes = 0;

 private:
  static constexpr std::size_t kSectorBytes = 512;

  // Without bytes, it extends or truncates the file to `offset`.
  struct Change {
    std::size_t offset;
    std::string bytes;
    bool is_truncation = false;
  };
  struct File {
    std::string content;
    std::string synced;
    std::vector<Change> unsynced;
  };
  struct Handle {
    sqlite3_file base;
    SimulatedDisk* disk;
    File* file;
    std::size_t chunk_bytes;

    std::size_t roundUp(sqlite3_int64 size) const {
      return (static_cast<std::size_t>(size) + chunk_bytes - 1) / chunk_bytes * chunk_bytes;
    }
  };

  static SimulatedDisk& diskOf(sqlite3_vfs* layer) {
    return *static_cast<SimulatedDisk*>(layer->pAppData);
  }
  static Handle& handleOf(sqlite3_file* file) { return *reinterpret_cast<Handle*>(file); }

  static void apply(const Change& change, std::string& content) {
    const std::size_t end = change.offset + change.bytes.size();
    if (change.is_truncation || end > content.size()) content.resize(end);
    change.bytes.copy(content.data() + change.offset, change.bytes.size());
  }

  bool strikes(Fault fault) {
    if (fault_ != fault || calls_left_-- > 0) return false;
    fault_ = Fault::None;
    has_crashed = has_crashed || fault == Fault::Crash;
    has_failed = has_failed || fault == Fault::Write || fault == Fault::Sync;
    has_failed_to_read = has_failed_to_read || fault == Fault::Read;
    return true;
  }

  int change(File& file, Change change) {
    if (has_crashed || strikes(Fault::Crash)) return SQLITE_IOERR_WRITE;
    const std::size_t end = change.offset + change.bytes.size();
    if (end > file.content.size() && usedBytes() + end - file.content.size() > capacity)
      return SQLITE_FULL;
    apply(change, file.content);
    written_bytes += change.bytes.size();
    file.unsynced.push_back(std::move(change));
    return SQLITE_OK;
  }

  static int read(sqlite3_file* base, void* target, int amount, sqlite3_int64 offset) {
    SimulatedDisk& disk = *handleOf(base).disk;
    const std::string& content = handleOf(base).file->content;
    const auto size = static_cast<std::size_t>(amount);
    // SQLite's own layer gives this code for EIO.
    if (!disk.is_inspected && disk.strikes(Fault::Read)) return SQLITE_IOERR_CORRUPTFS;
    if (!disk.is_inspected) disk.read_bytes += size;
    auto* bytes = static_cast<char*>(target);
    const std::size_t found =
        content.copy(bytes, size, std::min(content.size(), static_cast<std::size_t>(offset)));
    std::fill(bytes + found, bytes + size, '\0');
    return found == size ? SQLITE_OK : SQLITE_IOERR_SHORT_READ;
  }

  static int write(sqlite3_file* base, const void* source, int amount, sqlite3_int64 offset) {
    const Handle& handle = handleOf(base);
    if (handle.disk->strikes(Fault::Write)) return SQLITE_IOERR_WRITE;
    if (handle.disk->strikes(Fault::NoRoom)) return SQLITE_FULL;
    return handle.disk->change(
        *handle.file, {static_cast<std::size_t>(offset),
                       {static_cast<const char*>(source), static_cast<std::size_t>(amount)}});
  }

  static int truncate(sqlite3_file* base, sqlite3_int64 size) {
    const Handle& handle = handleOf(base);
    return handle.disk->change(*handle.file, {handle.roundUp(size), {}, true});
  }

  static int sync(sqlite3_file* base, int flags) {
    SimulatedDisk& disk = *handleOf(base).disk;
    File& file = *handleOf(base).file;
    if (disk.has_failed) ++disk.syncs_after_failure;
    if (disk.has_crashed || disk.strikes(Fault::Crash) || disk.strikes(Fault::Sync))
      return SQLITE_IOERR_FSYNC;
    // As on macOS, only a full sync outlasts a power cut.
    if ((flags & SQLITE_SYNC_FULL) != SQLITE_SYNC_FULL) return SQLITE_OK;
    for (const Change& change : std::exchange(file.unsynced, {})) apply(change, file.synced);
    return SQLITE_OK;
  }

  // As SQLite's own layer does, it heeds a size hint only for a file that grows in chunks.
  static int control(sqlite3_file* base, int op, void* argument) {
    Handle& handle = handleOf(base);
    if (op == SQLITE_FCNTL_CHUNK_SIZE) {
      handle.chunk_bytes = static_cast<std::size_t>(std::max(1, *static_cast<int*>(argument)));
      return SQLITE_OK;
    }
    if (op != SQLITE_FCNTL_SIZE_HINT) return SQLITE_NOTFOUND;
    const std::size_t size = handle.roundUp(*static_cast<sqlite3_int64*>(argument));
    if (handle.chunk_bytes == 1 || size <= handle.file->content.size()) return SQLITE_OK;
    return handle.disk->change(*handle.file, {size, {}});
  }

  static int open(sqlite3_vfs* layer, const char* path, sqlite3_file* base, int flags,
                  int* opened_as) {
    static const sqlite3_io_methods methods = [] {
      sqlite3_io_methods made{};
      made.iVersion = 1;
      made.xClose = [](sqlite3_file*) { return SQLITE_OK; };
      made.xRead = read;
      made.xWrite = write;
      made.xTruncate = truncate;
      made.xSync = sync;
      made.xFileSize = [](sqlite3_file* file, sqlite3_int64* size) {
        *size = std::ssize(handleOf(file).file->content);
        return SQLITE_OK;
      };
      made.xLock = made.xUnlock = [](sqlite3_file*, int) { return SQLITE_OK; };
      made.xCheckReservedLock = [](sqlite3_file*, int* is_locked) { return *is_locked = 0; };
      made.xFileControl = control;
      made.xSectorSize = [](sqlite3_file*) { return static_cast<int>(kSectorBytes); };
      made.xDeviceCharacteristics = [](sqlite3_file*) { return SQLITE_IOCAP_POWERSAFE_OVERWRITE; };
      return made;
    }();
    SimulatedDisk& disk = diskOf(layer);
    base->pMethods = nullptr;
    if (!path || ((flags & SQLITE_OPEN_CREATE) == 0 && !disk.files_.contains(path)))
      return SQLITE_CANTOPEN;
    handleOf(base) = {{&methods}, &disk, &disk.files_[path], 1};
    if (opened_as) *opened_as = flags;
    return SQLITE_OK;
  }

  sqlite3_vfs layer_;
  std::map<std::string, File> files_;
  Fault fault_ = Fault::None;
  std::uint64_t calls_left_ = 0;
};

}  // namespace headrace::test
