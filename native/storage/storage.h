#pragma once

#include <condition_variable>
#include <cstdint>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <thread>

#include "storage/change_log.h"
#include "storage/data_directory.h"
#include "storage/database.h"

namespace headrace {

struct StorageConfig {
  // An absolute path, or empty for no storage.
  std::string directory;
  bool syncs_always = true;
};

// A data directory, and the thread that writes to it. It takes one transaction at a time, so each
// holds all that came while the one before was written.
class Storage {
 public:
  // `notify` is called, on the writer's thread, when there is a result to take.
  Storage(StorageConfig config, std::function<void()> notify);
  Storage(const Storage&) = delete;
  Storage& operator=(const Storage&) = delete;
  ~Storage();

  // Locks and loads the directory, on the caller's thread, and starts the writer. Returns the next
  // id. `on_row` may throw to give up. Throws StorageError.
  StoredId open(StoreVisitor& visitor, const std::function<void()>& on_row);
  // Ends the writer, and lets go of the directory. Returns what could not be stored, or nothing.
  std::string close();

  Journal& journal() { return journal_; }
  std::optional<CommitResult> takeResult();
  CommitResult awaitResult();
  // From any thread. It does not touch the disk.
  StorageStatus status() const;

 private:
  void submit(Changes changes);
  void run();
  void noteFileBytes();
  void work(std::unique_lock<std::mutex>& lock, const std::function<void()>& task);

  const StorageConfig config_;
  const std::function<void()> notify_;
  ChangeLog journal_;
  std::unique_ptr<DataDirectory> directory_;
  std::unique_ptr<Database> database_;

  // It guards all below, and is never held while the disk is used.
  mutable std::mutex mutex_;
  std::condition_variable changed_;
  std::optional<Changes> changes_;
  std::optional<CommitResult> result_;
  StorageStatus status_;
  Millis busy_since_ = kNever;
  bool is_closing_ = false;
  std::thread thread_;
};

}  // namespace headrace
