#include "server/server.h"

#include <algorithm>
#include <cstdlib>
#include <random>

#include "core/operations/durability.h"
#include "core/operations/recovery.h"
#include "core/operations/storing.h"
#include "net/clock.h"
#include "os/process.h"

namespace headrace {
namespace {

constexpr std::size_t kMaxInPlaceBytes = 2048;
// Freed memory goes back to the system when this much has stayed free for a moment.
constexpr std::uint64_t kReturnableBytes = std::uint64_t{32} * kMiB;
constexpr Millis kReturnAfterMs = 1000;

// The loop wakes at least this often, since it cannot see a pause that falls within a sleep.
constexpr Millis kMaxSleepMs = 500;
// A turn that starts later than this after it was due shows that the broker itself was paused.
constexpr Millis kPauseMs = 100;
// How long a stop waits for the acknowledgements that clients have already sent.
constexpr Millis kLastPongMs = 250;
// The two clocks are read apart, so a smaller change of their difference is no step.
constexpr Millis kWallClockStepMs = 20;

// Thrown to give up loading.
struct Stopped {};

// Below 2^53, with room to count up.
std::uint64_t randomLinkNumber() {
  std::random_device random;
  return std::uniform_int_distribution<std::uint64_t>(1, std::uint64_t{1} << 52U)(random);
}

}  // namespace

Server::Server(ServerConfig config, std::function<void()> notify)
    : notify_(std::move(notify)),
      embedded_(notify_),
      busy_poll_(BusyPoll::Micros(config.core.busy_poll_us)) {
  if (!config.storage.directory.empty()) {
    storage_ = std::make_unique<Storage>(config.storage, [this] { doorbell_.ring(); });
  }
  thread_ = std::thread([this, config = std::move(config)]() mutable { run(std::move(config)); });
}

Server::~Server() {
  stop(false);
  thread_.join();
}

void Server::submit(Port port, std::span<const std::uint8_t> frame) {
  const bool alone = embedded_.submit(port, frame);
  if (!alone || frame.size() > kMaxInPlaceBytes || !turnInPlace()) doorbell_.ring();
}

// Waking the loop costs far more than a small batch does, so while the loop sleeps the host's
// thread does the work. Returns false if the loop is needed all the same.
bool Server::turnInPlace() {
  // The loop is about to wake anyway, or it has stalled, which serving its frames would hide.
  if (last_ping_ != last_pong_) return false;
  const std::unique_lock lock(turn_mutex_, std::try_to_lock);
  const Millis now = clockMs();
  if (!lock || now >= asleep_until_) return false;
  try {
    link_manager_->setTime(now);
    embedded_.read(*link_manager_);
    link_manager_->turnFor(embedded_);
    returnMemory();
    return wakeAt() >= asleep_until_;
  } catch (const std::exception&) {
    host_failure_ = std::current_exception();
    asleep_until_ = 0;
    return false;
  }
}

std::uint64_t Server::ping() {
  const std::uint64_t number = ++last_ping_;
  doorbell_.ring();
  return number;
}

void Server::answerPings() {
  const std::uint64_t number = last_ping_;
  if (number == last_pong_) return;
  last_pong_ = number;
  notify_();
}

void Server::stop(bool is_orderly) {
  if (!stopping_) is_orderly_ = is_orderly;
  stopping_ = true;
  doorbell_.ring();
}

void Server::run(ServerConfig config) {
  // Signals are the host's business, and would interrupt libzmq's calls.
  os::blockSignals();
  {
    const std::lock_guard lock(turn_mutex_);
    try {
      start(std::move(config));
      loop();
      if (storage_) finishStoring();
      link_manager_->sayGoodbye();
    } catch (const Stopped&) {
      start_failure_ = nullptr;
    } catch (const std::exception& error) {
      if (started_) {
        failure_ = error.what();
        // The failure may have left its lists half changed, so it is not safe to take apart.
        std::ignore = link_manager_.release();
      } else {
        start_failure_ = std::current_exception();
      }
    }
    // Whoever can bind the address next finds the directory free.
    if (const std::string problem = storage_ ? storage_->close() : ""; !problem.empty())
      storage_failure_ = problem;
    sockets_.reset();
    poller_.reset();
    link_manager_.reset();
  }
  ended_ = true;
  notify_();
}

// No client can reach a broker that has not loaded, or whose directory is another's.
void Server::start(ServerConfig config) {
  const std::uint32_t max_message_bytes = config.core.max_message_bytes;
  link_manager_ = std::make_unique<LinkManager>(std::move(config.core), std::move(config.cluster),
                                                randomLinkNumber());
  readClocks();
  if (storage_) load();
  poller_.emplace().add(doorbell_.descriptor());
  if (!config.listen.addresses.empty()) {
    config.listen.ipc.locked_folder = config.storage.directory;
    sockets_ = std::make_unique<Sockets>(std::move(config.listen), max_message_bytes, *poller_);
    endpoints_ = sockets_->endpoints();
    accept_guard_failure_ = sockets_->acceptGuardFailure();
  }
  readClocks();
  if (sockets_) link_manager_->expectReturningClients();
  started_ = true;
  notify_();
}

void Server::load() {
  link_manager_->core().transactions.storage_status = [this] { return storage_->status(); };
  storage_->open(link_manager_->core(), [this] {
    if (stopping_) throw Stopped{};
  });
}

void Server::loop() {
  turn(true);
  while (!stopping_) {
    if (sockets_) keepPaths();
    turn(sleep(kMaxSleepMs));
  }
}

void Server::keepPaths() {
  const std::vector<PathNews> news = sockets_->keepPaths(link_manager_->core().now);
  if (news.empty()) return;
  const std::lock_guard lock(path_news_mutex_);
  path_news_.insert(path_news_.end(), news.begin(), news.end());
  has_path_news_ = true;
  notify_();
}

std::vector<PathNews> Server::collectPathNews() {
  if (!has_path_news_) return {};
  const std::lock_guard lock(path_news_mutex_);
  has_path_news_ = false;
  return std::exchange(path_news_, {});
}

void Server::turn(bool was_rung) {
  if (was_rung) {
    doorbell_.answer();
    answerPings();
    if (storage_) storage_->report(link_manager_->core());
    embedded_.read(*link_manager_);
  }
  if (sockets_) sockets_->read(*link_manager_);
  link_manager_->turn();
  returnMemory();
}

void Server::finishStoring() {
  Core& core = link_manager_->core();
  stopDelivering(core);
  turn(true);
  if (is_orderly_) {
    link_manager_->pingAll();
    const Millis end = core.now + kLastPongMs;
    while (link_manager_->awaitsPong() && core.now < end) turn(sleep(end - core.now));
    releaseDeliveries(core);
  }
  // A commit that fails leaves changes of its own, which take back what it was to add.
  while (hasMoreToCommit(core)) {
    commit(core);
    committed(core, storage_->awaitResult());
  }
  if (hasPostponedMessages(core)) storage_failure_ = whyPostponed(core).what();
}

void Server::readClocks() {
  const Millis now = clockMs();
  link_manager_->setTime(now);
  Core& core = link_manager_->core();
  const Millis wall_offset = wallClockMs() - now;
  if (std::abs(wall_offset - core.wall_offset) > kWallClockStepMs) core.wall_offset = wall_offset;
}

bool Server::sleep(Millis at_most_ms) {
  const Millis turn_began = link_manager_->core().now;
  const Millis wake_at = std::min(wakeAt(), sockets_ ? sockets_->nextDeadline() : kNever);
  const Millis due = std::clamp(wake_at, turn_began, turn_began + at_most_ms);
  asleep_until_ = due;
  const Millis ms = std::max<Millis>(due - clockMs(), 0);
  turn_mutex_.unlock();
  const std::error_code error = awaitEvents(ms);
  turn_mutex_.lock();
  asleep_until_ = 0;
  if (host_failure_) std::rethrow_exception(host_failure_);
  if (error) throw std::system_error(error, "poll");
  readClocks();
  const Millis late_ms = link_manager_->core().now - due;
  if (late_ms > kPauseMs) link_manager_->excusePause(late_ms);

  bool was_rung = false;
  for (const os::Poller::Event& event : poller_->events()) {
    if (event.descriptor == doorbell_.descriptor()) {
      was_rung = true;
    } else {
      sockets_->notice(event);
    }
  }
  return was_rung;
}

std::error_code Server::awaitEvents(Millis at_most_ms) {
  if (at_most_ms == 0) return poller_->wait(0);
  std::error_code error;
  const auto wait = [&](Millis ms) {
    error = poller_->wait(static_cast<int>(ms));
    return error || !poller_->events().empty();
  };
  pollThenSleep(
      busy_poll_, [&] { return wait(0); }, [&] { wait(at_most_ms); });
  return error;
}

Millis Server::wakeAt() const { return std::min(link_manager_->nextDeadline(), return_memory_at_); }

void Server::returnMemory() {
  const Core& core = link_manager_->core();
  peak_memory_ = std::max(peak_memory_, core.counters.memory_bytes);
  if (peak_memory_ - core.counters.memory_bytes < std::max(kReturnableBytes, peak_memory_ / 2)) {
    return_memory_at_ = kNever;
  } else if (return_memory_at_ == kNever) {
    return_memory_at_ = core.now + kReturnAfterMs;
  } else if (core.now >= return_memory_at_) {
    os::trimHeap();
    peak_memory_ = core.counters.memory_bytes;
    return_memory_at_ = kNever;
  }
}

}  // namespace headrace
