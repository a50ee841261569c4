#include "server/server.h"

#include <poll.h>
#include <pthread.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <csignal>
#include <random>

#include "server/accept_guard.h"

#ifdef __GLIBC__
#include <malloc.h>
#endif

namespace headrace {
namespace {

constexpr int kDescriptorsToStart = 32;
// Freed memory goes back to the system when this much has stayed free for a moment.
constexpr std::uint64_t kReturnableBytes = std::uint64_t{32} * kMiB;
constexpr Millis kReturnAfterMs = 1000;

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

Server::Server(Config config, ListenConfig listen, std::function<void()> notify)
    : notify_(std::move(notify)), embedded_(notify_) {
  if (!listen.addresses.empty()) {
    requireSpareDescriptors(kDescriptorsToStart);
    guardAccepts();
    router_ = std::make_unique<Router>(std::move(listen), config.max_message_bytes);
    endpoints_ = router_->endpoints();
  }
  switchboard_ = std::make_unique<Switchboard>(std::move(config), randomLinkNumber());
  thread_ = std::thread([this] { run(); });
}

Server::~Server() {
  stop();
  thread_.join();
}

void Server::submit(Port port, std::span<const std::uint8_t> frame) {
  embedded_.submit(port, frame);
  doorbell_.ring();
}

void Server::stop() {
  stopping_ = true;
  doorbell_.ring();
}

void Server::run() {
  blockSignals();
  try {
    loop();
    switchboard_->sayGoodbye();
    switchboard_.reset();
  } catch (const std::exception& error) {
    failure_ = error.what();
    // The failure may have left its lists half changed, so it is not safe to take apart.
    std::ignore = switchboard_.release();
  }
  router_.reset();
  ended_ = true;
  notify_();
}

void Server::loop() {
  std::array<pollfd, 4> watched{{{doorbell_.descriptor(), POLLIN, 0}}};
  if (router_) std::copy_n(router_->descriptors().begin(), 3, watched.begin() + 1);
  // The sockets signal nothing until they have been read once.
  for (bool first = true; !stopping_; first = false) {
    if (!first && poll(watched.data(), router_ ? 4 : 1, sleepMs()) < 0 && errno != EINTR) {
      throw systemError("poll");
    }
    switchboard_->setTime(clockMs());
    if (watched[0].revents != 0) {
      doorbell_.answer();
      embedded_.read(*switchboard_);
    }
    if (router_)
      router_->read(*switchboard_, first || (watched[2].revents | watched[3].revents) != 0);
    switchboard_->turn();
    returnMemory();
  }
}

int Server::sleepMs() {
  if (router_ && router_->hasInput()) return 0;
  const Millis deadline = std::min(switchboard_->nextDeadline(), return_memory_at_);
  if (deadline == kNever) return -1;
  return static_cast<int>(std::clamp<Millis>(deadline - clockMs(), 0, INT32_MAX));
}

void Server::returnMemory() {
  const Core& core = switchboard_->core();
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
