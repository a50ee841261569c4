#pragma once

#include <functional>
#include <optional>
#include <string>
#include <utility>

#include "core/operations/durability.h"
#include "core/operations/recovery.h"
#include "storage/database.h"
#include "test/support/simulated_disk.h"

namespace headrace::test {

// The real database on a simulated disk. Its caller takes the steps of the writer's thread.
class SimulatedStorage {
 public:
  static constexpr const char* kPath = "/data/headrace.db";

  // Loads what the disk holds into a new core. Call `start` next. Throws StorageError.
  SimulatedStorage(Core& core, SimulatedDisk& disk, bool syncs_always)
      : core_(core),
        journal_([this](Changes submitted) {
          changes = std::move(submitted);
          on_submit();
        }),
        recovery_(core, journal_),
        database_({prepare(disk), syncs_always, SimulatedDisk::kName}) {
    database_.load(recovery_, [](std::size_t) {});
  }

  void start() { recovery_.finish(database_.nextId()); }

  void write() { result = database_.commit(*std::exchange(changes, std::nullopt), core_.now); }
  void report() { committed(core_, *std::exchange(result, std::nullopt)); }
  void finishCommit() {
    if (changes) write();
    if (result) report();
  }
  void maintain() {
    while (database_.maintain(core_.now) && database_.nextMaintenance() <= core_.now) continue;
  }

  // As the server does. `finish_commit` writes and reports one commit.
  void stop(const std::function<void()>& finish_commit) {
    stopDelivering(core_);
    releaseDeliveries(core_);
    while (core_.transactions.committing || !core_.transactions.open.empty()) {
      commit(core_);
      finish_commit();
    }
    database_.close();
  }

  const CommitResult& status() const { return database_.status(); }

  // A commit that is yet to be written, and one that is yet to be reported.
  std::optional<Changes> changes;
  std::optional<CommitResult> result;
  std::function<void()> on_submit = [] {};

 private:
  // What DataDirectory does on a real disk.
  static std::string prepare(SimulatedDisk& disk) {
    std::string path = kPath;
    if (disk.sizeOf(path + kMarkerSuffix) == 0) {
      const Marker::Content content = Marker::contentFor(0);
      disk.put(path + kMarkerSuffix,
               {reinterpret_cast<const char*>(content.data()), sizeof content});
    }
    if (Marker(path, SimulatedDisk::kName).commit() == 0) {
      disk.put(path, "");
      disk.put(path + kLogSuffix, "");
    }
    return path;
  }

  Core& core_;
  ChangeLog journal_;
  Recovery recovery_;
  Database database_;
};

}  // namespace headrace::test
