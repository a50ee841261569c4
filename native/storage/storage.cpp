#include "storage/storage.h"

#include <algorithm>
#include <chrono>
#include <utility>

#include "core/operations/durability.h"
#include "core/operations/paging.h"
#include "net/clock.h"

namespace headrace {
namespace {

// So that a folder which is deleted is missed before a send finds it so.
constexpr Millis kCheckFilesEveryMs = 1000;

}  // namespace

Storage::Storage(StorageConfig config, std::function<void()> notify)
    : config_(std::move(config)), notify_(std::move(notify)) {}

Storage::~Storage() { close(); }

void Storage::open(Core& core, const std::function<void()>& on_progress) {
  directory_ = std::make_unique<DataDirectory>(config_.directory);
  noteFileBytes();
  Recovery recovery(core, *this);
  const DatabaseOptions options{
      .path = directory_->databasePath(),
      .syncs_always = config_.syncs_always,
      .check_files = [this] { directory_->checkFiles(); },
      .allocate = [this](std::uint64_t size,
                         std::uint64_t end) { return directory_->allocate(size, end); },
      .disk_space = [this] { return directory_->diskSpace(); }};
  data_ = std::make_unique<StoredData>(options, recovery, [&](std::size_t bytes) {
    on_progress();
    const std::lock_guard lock(mutex_);
    status_.loaded_bytes += bytes;
  });
  directory_->rememberFiles();
  noteFileBytes();
  recovery.finish(data_->database().status());
  writer_ = std::thread([this] { runWriter(); });
  reader_ = std::thread([this] { runReader(); });
}

std::string Storage::close() {
  std::string problem;
  if (writer_.joinable()) {
    {
      const std::lock_guard lock(mutex_);
      is_closing_ = true;
    }
    reading_changed_.notify_all();
    writing_changed_.notify_all();
    if (reader_.joinable()) reader_.join();
    writer_.join();
    const CommitResult& last = data_->database().status();
    if (last.state == DiskState::Failed || !last.is_stored) problem = last.problem;
  }
  data_.reset();
  directory_.reset();
  return problem;
}

void Storage::submit(Changes changes) {
  {
    const std::lock_guard lock(mutex_);
    changes_ = std::move(changes);
  }
  writing_changed_.notify_all();
}

void Storage::load(std::vector<BlockRead> reads) {
  {
    const std::lock_guard lock(mutex_);
    pending_reads_ = std::move(reads);
  }
  reading_changed_.notify_all();
}

void Storage::publish(const StorageUsage& usage) {
  const std::lock_guard lock(mutex_);
  static_cast<StorageUsage&>(status_) = usage;
}

void Storage::report(Core& core) {
  Lock lock(mutex_);
  const std::optional<CommitResult> result = std::exchange(result_, std::nullopt);
  const std::vector<BlockRead> reads = std::exchange(finished_reads_, {});
  lock.unlock();
  if (result) committed(core, *result);
  if (!reads.empty()) loaded(core, reads);
}

CommitResult Storage::awaitResult() {
  Lock lock(mutex_);
  writing_changed_.wait(lock, [this] { return result_.has_value(); });
  return *std::exchange(result_, std::nullopt);
}

StorageStatus Storage::status() const {
  const std::lock_guard lock(mutex_);
  StorageStatus status = status_;
  const Millis busy_since = std::min(writing_since_, reading_since_);
  if (busy_since != kNever) status.busy_ms = clockMs() - busy_since;
  return status;
}

void Storage::runWriter() {
  Database& database = data_->database();
  Lock lock(mutex_);
  for (Millis check_at = 0;;) {
    const Millis due = std::min(database.nextMaintenance(), check_at);
    writing_changed_.wait_for(lock, std::chrono::milliseconds(due - clockMs()),
                              [this] { return changes_ || is_closing_; });
    if (changes_) {
      std::optional<Changes> changes = std::exchange(changes_, std::nullopt);
      work(lock, [&] { database.commit(*std::exchange(changes, std::nullopt), clockMs()); });
      result_ = database.status();
      if (!result_->is_stored) ++status_.failed_commits;
      lock.unlock();
      notify_();
      writing_changed_.notify_all();
      lock.lock();
    } else if (is_closing_) {
      return work(lock, [&] { database.close(); });
    }
    work(lock, [&] {
      const Millis now = clockMs();
      if (database.maintain(now)) noteFileBytes();
      if (now < check_at) return;
      database.checkFiles();
      check_at = now + kCheckFilesEveryMs;
    });
  }
}

void Storage::runReader() {
  Lock lock(mutex_);
  for (;;) {
    reading_changed_.wait(lock, [this] { return !pending_reads_.empty() || is_closing_; });
    if (is_closing_) return;
    std::vector<BlockRead> reads = std::exchange(pending_reads_, {});
    reading_since_ = clockMs();
    lock.unlock();
    data_->read(reads);
    lock.lock();
    reading_since_ = kNever;
    finished_reads_ = std::move(reads);
    lock.unlock();
    notify_();
    lock.lock();
  }
}

void Storage::noteFileBytes() {
  const std::uint64_t file_bytes = directory_->fileBytes();
  const std::lock_guard lock(mutex_);
  status_.file_bytes = file_bytes;
}

void Storage::work(Lock& lock, const std::function<void()>& task) {
  writing_since_ = clockMs();
  lock.unlock();
  task();
  lock.lock();
  writing_since_ = kNever;
  const Database& database = data_->database();
  status_.state = database.status().state;
  status_.problem = database.status().problem;
  status_.commits = database.commits();
  status_.syncs = database.syncs();
}

}  // namespace headrace
