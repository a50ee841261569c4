#include "server/server.h"

#include <poll.h>
#include <pthread.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <csignal>
#include <random>

#include "net/accept_guard.h"

#ifdef __GLIBC__
#include <malloc.h>
#endif

namespace headrace {
namespace {

constexpr int kDescriptorsToStart = 32;
constexpr std::size_t kMaxInPlaceBytes = 2048;
// Freed memory goes back to the system when this much has stayed free for a moment.
constexpr std::uint64_t kReturnableBytes = std::uint64_t{32} * kMiB;
constexpr Millis kReturnAfterMs = 1000;

// The loop wakes at least this often, since it cannot see a pause that falls within a sleep.
constexpr Millis kMaxSleepMs = 500;
// A turn that starts later than this after it was due shows that the broker itself was paused.
constexpr Millis kPauseMs = 100;

Millis clockMs() {
  const auto now = std::chrono::steady_clock::now().time_since_epoch();
  return std::chrono::duration_cast<std::chrono::milliseconds>(now).count();
}

// Below 2^53, with room to count up.
std::uint64_t randomLinkNumber() {
  std::random_device random;
  return std::uniform_int_distribution<std::uint64_t>(1, std::uint64_t{1} << 52U)(random);
}

// Signals are the host's business, and would interrupt libzmq's calls.
void blockSignals() {
  sigset_t all;
  sigfillset(&all);
  pthread_sigmask(SIG_BLOCK, &all, nullptr);
}

}  // namespace

Server::Server(Config config, ClusterConfig cluster, ListenConfig listen,
               std::function<void()> notify)
    : notify_(std::move(notify)), embedded_(notify_) {
  if (!listen.addresses.empty()) {
    requireSpareDescriptors(kDescriptorsToStart);
    accept_guard_failure_ = guardAccepts();
    router_ = std::make_unique<Router>(std::move(listen), config.max_message_bytes);
    endpoints_ = router_->endpoints();
  }
  link_manager_ =
      std::make_unique<LinkManager>(std::move(config), std::move(cluster), randomLinkNumber());
  thread_ = std::thread([this] { run(); });
}

Server::~Server() {
  stop();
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

void Server::stop() {
  stopping_ = true;
  doorbell_.ring();
}

void Server::run() {
  blockSignals();
  try {
    loop();
    link_manager_->sayGoodbye();
    link_manager_.reset();
  } catch (const std::exception& error) {
    failure_ = error.what();
    // The failure may have left its lists half changed, so it is not safe to take apart.
    std::ignore = link_manager_.release();
  }
  router_.reset();
  ended_ = true;
  notify_();
}

void Server::loop() {
  std::array<pollfd, 4> watched{{{doorbell_.descriptor(), POLLIN, 0}}};
  if (router_) std::copy_n(router_->descriptors().begin(), 3, watched.begin() + 1);
  const std::lock_guard lock(turn_mutex_);
  link_manager_->setTime(clockMs());
  if (router_) link_manager_->expectReturningClients();
  // The sockets signal nothing until they have been read once.
  for (bool first = true; !stopping_; first = false) {
    if (!first) sleep(std::span(watched).first(router_ ? 4 : 1));
    if (watched[0].revents != 0) {
      doorbell_.answer();
      answerPings();
      embedded_.read(*link_manager_);
    }
    if (router_)
      router_->read(*link_manager_, first || (watched[2].revents | watched[3].revents) != 0);
    link_manager_->turn();
    returnMemory();
  }
}

void Server::sleep(std::span<pollfd> watched) {
  const Millis turn_began = link_manager_->core().now;
  const Millis due = router_ && router_->hasInput()
                         ? turn_began
                         : std::clamp(wakeAt(), turn_began, turn_began + kMaxSleepMs);
  asleep_until_ = due;
  const Millis ms = std::max<Millis>(due - clockMs(), 0);
  turn_mutex_.unlock();
  const int error = poll(watched.data(), watched.size(), static_cast<int>(ms)) < 0 ? errno : 0;
  turn_mutex_.lock();
  asleep_until_ = 0;
  if (host_failure_) std::rethrow_exception(host_failure_);
  if (error != 0 && error != EINTR) throw systemError("poll", error);
  const Millis now = clockMs();
  link_manager_->setTime(now);
  if (now - due > kPauseMs) link_manager_->excusePause(now - due);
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
#ifdef __GLIBC__
    malloc_trim(0);
#endif
    peak_memory_ = core.counters.memory_bytes;
    return_memory_at_ = kNever;
  }
}

}  // namespace headrace
