#pragma once

#include <functional>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "core/operations/durability.h"
#include "core/operations/paging.h"
#include "storage/stored_data.h"
#include "test/support/simulated_disk.h"

namespace headrace::test {

// The real database on a simulated disk. Its caller takes the steps of the writer's thread and of
// the reader's.
class SimulatedStorage final : public ChangeLog {
 public:
  static constexpr const char* kPath = "/data/headrace.db";

  // Loads what the disk holds into a new core. Call `start` next. Throws StorageError.
  SimulatedStorage(Core& core, SimulatedDisk& disk, bool syncs_always, bool checks_whole = true)
      : core_(core),
        disk_(disk),
        recovery_(core, *this),
        data_({.path = prepare(disk),
               .syncs_always = syncs_always,
               .vfs = SimulatedDisk::kName,
               .checked_whole_bytes = checks_whole ? UINT64_MAX : 0,
               .disk_space = [this] { return space(); }},
              recovery_, [](std::size_t) {}) {}

  void start() { recovery_.finish(status()); }

  void writeCommit() {
    result = data_.database().commit(*std::exchange(changes, std::nullopt), core_.now);
  }
  void report() { committed(core_, *std::exchange(result, std::nullopt)); }
  // Takes a load one step on: reads it, or reports it.
  void continueLoad() {
    if (reads_.empty()) return;
    if (!std::exchange(is_read_, !is_read_)) return data_.read(reads_);
    loaded(core_, std::exchange(reads_, {}));
  }
  bool isLoading() const { return !reads_.empty(); }
  void finishLoad() {
    while (isLoading()) continueLoad();
  }
  // It finishes a load too.
  void finishCommit() {
    if (changes) writeCommit();
    if (result) report();
    finishLoad();
  }
  void maintain() {
    Database& database = data_.database();
    while (database.maintain(core_.now) && database.nextMaintenance() <= core_.now) continue;
  }

  // As the server does. `finish_commit` writes and reports one commit.
  void stop(const std::function<void()>& finish_commit) {
    stopDelivering(core_);
    releaseDeliveries(core_);
    while (hasMoreToCommit(core_)) {
      headrace::commit(core_);
      finish_commit();
    }
    data_.database().close();
  }

  const CommitResult& status() { return data_.database().status(); }

  // Reads a cold block, unseen by the core and by the disk's faults.
  BlockRead inspect(const Block& block, std::vector<std::uint8_t>& records) {
    records.resize(block.used);
    std::vector<BlockRead> reads{{block.stored_id, records}};
    disk_.is_inspected = true;
    data_.read(reads);
    disk_.is_inspected = false;
    return reads.front();
  }

  void load(std::vector<BlockRead> reads) override { reads_ = std::move(reads); }
  void publish(const StorageUsage& published) override { usage = published; }

  // A commit that is yet to be written, and one that is yet to be reported.
  std::optional<Changes> changes;
  std::optional<CommitResult> result;
  std::function<void()> on_submit = [] {};
  StorageUsage usage;

 private:
  void submit(Changes submitted) override {
    changes = std::move(submitted);
    on_submit();
  }

  std::filesystem::space_info space() const {
    const std::uint64_t free = disk_.capacity - std::min(disk_.capacity, disk_.usedBytes());
    return {disk_.capacity, free, free};
  }

  // What DataDirectory does on a real disk.
  static std::string prepare(SimulatedDisk& disk) {
    std::string path = kPath;
    if (disk.sizeOf(path + kMarkerSuffix) == 0) {
      const Marker::Content content = Marker::contentFor(kStorageFormat, 0);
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
  SimulatedDisk& disk_;
  Recovery recovery_;
  StoredData data_;
  std::vector<BlockRead> reads_;
  bool is_read_ = false;
};

}  // namespace headrace::test
