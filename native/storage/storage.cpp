#include "storage/storage.h"

#include <chrono>
#include <utility>

#include "net/clock.h"

namespace headrace {

Storage::Storage(StorageConfig config, std::function<void()> notify)
    : config_(std::move(config)),
      notify_(std::move(notify)),
      journal_([this](Changes changes) { submit(std::move(changes)); }) {}

Storage::~Storage() { close(); }

StoredId Storage::open(StoreVisitor& visitor, const std::function<void()>& on_row) {
  directory_ = std::make_unique<DataDirectory>(config_.directory);
  const std::uint64_t file_bytes = directory_->fileBytes();
  database_ =
      std::make_unique<Database>(DatabaseOptions{directory_->databasePath(), config_.syncs_always});
  database_->load(visitor, [&](std::size_t bytes) {
    on_row();
    const std::lock_guard lock(mutex_);
    status_.file_bytes = file_bytes;
    status_.loaded_bytes += bytes;
  });
  noteFileBytes();
  const StoredId next_id = database_->nextId();
  thread_ = std::thread([this] { run(); });
  return next_id;
}

std::string Storage::close() {
  std::string problem;
  if (thread_.joinable()) {
    {
      const std::lock_guard lock(mutex_);
      is_closing_ = true;
    }
    changed_.notify_all();
    thread_.join();
    const StorageStatus last = status();
    if (last.state == DiskState::Failed || !database_->status().is_stored) problem = last.problem;
  }
  database_.reset();
  directory_.reset();
  return problem;
}

void Storage::submit(Changes changes) {
  {
    const std::lock_guard lock(mutex_);
    changes_ = std::move(changes);
  }
  changed_.notify_all();
}

std::optional<CommitResult> Storage::takeResult() {
  const std::lock_guard lock(mutex_);
  return std::exchange(result_, std::nullopt);
}

CommitResult Storage::awaitResult() {
  std::unique_lock lock(mutex_);
  changed_.wait(lock, [this] { return result_.has_value(); });
  return *std::exchange(result_, std::nullopt);
}

StorageStatus Storage::status() const {
  const std::lock_guard lock(mutex_);
  StorageStatus status = status_;
  if (busy_since_ != kNever) status.busy_ms = clockMs() - busy_since_;
  return status;
}

void Storage::run() {
  std::unique_lock lock(mutex_);
  const auto has_work = [this] { return changes_ || is_closing_; };
  for (;;) {
    const Millis due = database_->nextMaintenance();
    if (due == kNever) {
      changed_.wait(lock, has_work);
    } else {
      changed_.wait_for(lock, std::chrono::milliseconds(due - clockMs()), has_work);
    }
    if (changes_) {
      std::optional<Changes> changes = std::exchange(changes_, std::nullopt);
      work(lock, [&] { database_->commit(*std::exchange(changes, std::nullopt), clockMs()); });
      result_ = database_->status();
      if (!result_->is_stored) ++status_.failed_commits;
      lock.unlock();
      notify_();
      changed_.notify_all();
      lock.lock();
    } else if (is_closing_) {
      return work(lock, [this] { database_->close(); });
    }
    work(lock, [this] {
      if (database_->maintain(clockMs())) noteFileBytes();
    });
  }
}

void Storage::noteFileBytes() {
  const std::uint64_t file_bytes = directory_->fileBytes();
  const std::lock_guard lock(mutex_);
  status_.file_bytes = file_bytes;
}

void Storage::work(std::unique_lock<std::mutex>& lock, const std::function<void()>& task) {
  busy_since_ = clockMs();
  lock.unlock();
  task();
  lock.lock();
  busy_since_ = kNever;
  status_.state = database_->status().state;
  status_.problem = database_->status().problem;
  status_.commits = database_->commits();
  status_.syncs = database_->syncs();
}

}  // namespace headrace
