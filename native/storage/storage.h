#pragma once

#include <condition_variable>
#include <cstdint>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <thread>
#include <vector>

#include "storage/change_log.h"
#include "storage/data_directory.h"
#include "storage/stored_data.h"

namespace headrace {

struct StorageConfig {
  // An absolute path, or empty for no storage.
  std::string directory;
  bool syncs_always = true;
};

// A data directory, the thread that writes to it, and the thread that reads from it. The writer
// takes one transaction at a time, so each holds all that came while the one before was written.
class Storage final : public ChangeLog {
 public:
  // `notify` is called, on either thread, when there is a result to take.
  Storage(StorageConfig config, std::function<void()> notify);
  Storage(const Storage&) = delete;
  Storage& operator=(const Storage&) = delete;
  ~Storage() override;

  // Locks the directory and loads it into a new core, on the caller's thread, and starts the other
  // two. `on_progress` may throw to give up. Throws StorageError.
  void open(Core& core, const std::function<void()>& on_progress);
  // Ends the threads, and lets go of the directory. Returns what could not be stored, or nothing.
  std::string close();

  // Gives the core the results that are there.
  void report(Core& core);
  CommitResult awaitResult();
  // From any thread. It does not touch the disk.
  StorageStatus status() const;

  void load(std::vector<BlockRead> reads) override;
  void publish(const StorageUsage& usage) override;

 private:
  using Lock = std::unique_lock<std::mutex>;

  void submit(Changes changes) override;
  void runWriter();
  void runReader();
  void noteFileBytes();
  void work(Lock& lock, const std::function<void()>& task);

  const StorageConfig config_;
  const std::function<void()> notify_;
  std::unique_ptr<DataDirectory> directory_;
  std::unique_ptr<StoredData> data_;

  // It guards all below, and is never held while the disk is used.
  mutable std::mutex mutex_;
  std::condition_variable writing_changed_;
  std::condition_variable reading_changed_;
  std::optional<Changes> changes_;
  std::optional<CommitResult> result_;
  std::vector<BlockRead> pending_reads_;
  std::vector<BlockRead> finished_reads_;
  StorageStatus status_;
  Millis writing_since_ = kNever;
  Millis reading_since_ = kNever;
  bool is_closing_ = false;
  std::thread writer_;
  std::thread reader_;
};

}  // namespace headrace
