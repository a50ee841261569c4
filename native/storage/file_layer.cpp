#include "storage/file_layer.h"

#include <algorithm>
#include <new>
#include <system_error>
#include <utility>

#include "os/file.h"

namespace headrace {
namespace {

thread_local int last_system_error = 0;

}  // namespace

// The base layer's own file follows it in memory.
struct FileLayer::File {
  static File& of(sqlite3_file* file) { return *reinterpret_cast<File*>(file); }
  sqlite3_file* inner() { return reinterpret_cast<sqlite3_file*>(this + 1); }

  // Calls one of the base layer's methods.
  template <auto kMethod, typename... Arguments>
  static int pass(sqlite3_file* file, Arguments... arguments) {
    sqlite3_file* inner = of(file).inner();
    return (inner->pMethods->*kMethod)(inner, arguments...);
  }

  // The same, and notes why it failed. The file itself keeps the cause of any earlier failure.
  template <auto kMethod, typename... Arguments>
  static int passAndCheck(sqlite3_file* file, Arguments... arguments) {
    const int code = pass<kMethod>(file, arguments...);
    if ((code & 0xFF) != SQLITE_IOERR || code == SQLITE_IOERR_SHORT_READ) return code;
    last_system_error = 0;
    pass<&sqlite3_io_methods::xFileControl>(file, SQLITE_FCNTL_LAST_ERRNO,
                                            static_cast<void*>(&last_system_error));
    // SQLite would report the second as damage, though the next read may succeed.
    if (code == SQLITE_IOERR_READ || code == SQLITE_IOERR_CORRUPTFS) {
      of(file).layer->has_failed_to_read_ = true;
      return SQLITE_IOERR_READ;
    }
    const bool is_write = code == SQLITE_IOERR_WRITE || code == SQLITE_IOERR_TRUNCATE;
    return is_write && os::isDiskFull({last_system_error, std::system_category()}) ? SQLITE_FULL
                                                                                   : code;
  }

  static int truncate(sqlite3_file* file, sqlite3_int64 size) {
    if (of(file).is_database)
      size = std::max(size, static_cast<sqlite3_int64>(of(file).layer->kept_bytes_));
    return passAndCheck<&sqlite3_io_methods::xTruncate>(file, size);
  }

  static int map(sqlite3_file* file, int region, int size, int extends, void volatile** memory) {
    FileLayer& layer = *of(file).layer;
    const std::lock_guard lock(layer.mutex_);
    const auto index = static_cast<std::size_t>(region);
    try {
      while (extends != 0 && layer.regions_.size() <= index)
        layer.regions_.emplace_back(static_cast<std::size_t>(size));
    } catch (const std::bad_alloc&) {
      return SQLITE_NOMEM;
    }
    *memory = index < layer.regions_.size() ? layer.regions_[index].data() : nullptr;
    return SQLITE_OK;
  }

  static int lock(sqlite3_file* file, int first, int count, int flags) {
    File& own = of(file);
    const std::lock_guard lock(own.layer->mutex_);
    int* holders = own.layer->holders_.data();
    const bool is_alone = (flags & SQLITE_SHM_EXCLUSIVE) != 0;
    const bool takes = (flags & SQLITE_SHM_LOCK) != 0;
    for (int at = first; takes && at < first + count; ++at) {
      if (!own.holds[at] && (is_alone ? holders[at] != 0 : holders[at] < 0)) return SQLITE_BUSY;
    }
    for (int at = first; at < first + count; ++at) {
      if (std::exchange(own.holds[at], takes) == takes) continue;
      holders[at] = takes ? (is_alone ? -1 : holders[at] + 1) : std::max(holders[at] - 1, 0);
    }
    return SQLITE_OK;
  }

  static const sqlite3_io_methods& methods() {
    using Methods = sqlite3_io_methods;
    static const Methods made = [] {
      Methods all{};
      all.iVersion = 2;
      all.xClose = pass<&Methods::xClose>;
      all.xRead = passAndCheck<&Methods::xRead>;
      all.xWrite = passAndCheck<&Methods::xWrite>;
      all.xTruncate = truncate;
      all.xSync = passAndCheck<&Methods::xSync>;
      all.xFileSize = passAndCheck<&Methods::xFileSize>;
      all.xLock = all.xUnlock = [](sqlite3_file*, int) { return SQLITE_OK; };
      all.xCheckReservedLock = [](sqlite3_file*, int* is_locked) { return *is_locked = 0; };
      all.xFileControl = pass<&Methods::xFileControl>;
      all.xSectorSize = pass<&Methods::xSectorSize>;
      all.xDeviceCharacteristics = pass<&Methods::xDeviceCharacteristics>;
      all.xShmMap = map;
      all.xShmLock = lock;
      // Taking the mutex orders memory, as in SQLite's own layers.
      all.xShmBarrier = [](sqlite3_file* file) {
        const std::lock_guard lock(of(file).layer->mutex_);
      };
      all.xShmUnmap = [](sqlite3_file* file, int) {
        return lock(file, 0, SQLITE_SHM_NLOCK, SQLITE_SHM_UNLOCK);
      };
      return all;
    }();
    return made;
  }

  sqlite3_file base;
  FileLayer* layer;
  bool is_database;
  std::array<bool, SQLITE_SHM_NLOCK> holds;
};

FileLayer::FileLayer(const char* base)
    : base_(*sqlite3_vfs_find(base)),
      name_("headrace-" + std::to_string(reinterpret_cast<std::uintptr_t>(this))),
      layer_{base_, this} {
  // The other methods get this copy, whose `pAppData` must stay the base layer's.
  layer_.szOsFile += static_cast<int>(sizeof(File));
  layer_.zName = name();
  layer_.xOpen = open;
  sqlite3_vfs_register(&layer_, 0);
}

FileLayer::~FileLayer() { sqlite3_vfs_unregister(&layer_); }

int FileLayer::takeSystemError() { return std::exchange(last_system_error, 0); }

int FileLayer::open(sqlite3_vfs* layer, const char* path, sqlite3_file* opened, int flags,
                    int* opened_as) {
  FileLayer& own = *static_cast<Registration*>(layer)->owner;
  File& file = *new (opened) File{{nullptr}, &own, (flags & SQLITE_OPEN_MAIN_DB) != 0, {}};
  file.inner()->pMethods = nullptr;
  const int code = own.base_.xOpen(&own.base_, path, file.inner(), flags, opened_as);
  if (code != SQLITE_OK) last_system_error = os::lastError();
  if (file.inner()->pMethods) file.base.pMethods = &File::methods();
  return code;
}

}  // namespace headrace
