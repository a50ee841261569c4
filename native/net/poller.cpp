#include "net/poller.h"

#ifdef __linux__
#include <sys/epoll.h>

#include <array>
#include <cstdint>
#endif

namespace headrace {

#ifdef __linux__

namespace {

// epoll takes turns among the descriptors when more are ready.
constexpr int kEventsPerWait = 64;

void controlEpoll(const Descriptor& epoll, int operation, int descriptor, std::uint32_t events) {
  epoll_event event{.events = events, .data = {.fd = descriptor}};
  if (epoll_ctl(epoll.get(), operation, descriptor, &event) != 0) throw systemError("epoll_ctl");
}

}  // namespace

Poller::Poller() : epoll_(epoll_create1(EPOLL_CLOEXEC), "open a poller") {}

void Poller::add(int descriptor) { controlEpoll(epoll_, EPOLL_CTL_ADD, descriptor, EPOLLIN); }

void Poller::watchOutput(int descriptor, bool is_watched) {
  controlEpoll(epoll_, EPOLL_CTL_MOD, descriptor, is_watched ? EPOLLIN | EPOLLOUT : EPOLLIN);
}

void Poller::remove(int descriptor) { epoll_ctl(epoll_.get(), EPOLL_CTL_DEL, descriptor, nullptr); }

int Poller::wait(int timeout_ms) {
  std::array<epoll_event, kEventsPerWait> ready;
  const int count = epoll_wait(epoll_.get(), ready.data(), kEventsPerWait, timeout_ms);
  events_.clear();
  if (count < 0) return errno;
  for (int index = 0; index < count; ++index) {
    const epoll_event& event = ready[static_cast<std::size_t>(index)];
    events_.push_back(
        {event.data.fd, (event.events & ~EPOLLOUT) != 0, (event.events & EPOLLOUT) != 0});
  }
  return 0;
}

#else

Poller::Poller() = default;

void Poller::add(int descriptor) { watched_.push_back({descriptor, POLLIN, 0}); }

void Poller::watchOutput(int descriptor, bool is_watched) {
  for (pollfd& entry : watched_) {
    if (entry.fd == descriptor) entry.events = is_watched ? POLLIN | POLLOUT : POLLIN;
  }
}

void Poller::remove(int descriptor) {
  std::erase_if(watched_, [&](const pollfd& entry) { return entry.fd == descriptor; });
}

int Poller::wait(int timeout_ms) {
  events_.clear();
  if (poll(watched_.data(), static_cast<nfds_t>(watched_.size()), timeout_ms) < 0) return errno;
  for (const pollfd& entry : watched_) {
    if (entry.revents == 0) continue;
    events_.push_back({entry.fd, (entry.revents & ~POLLOUT) != 0, (entry.revents & POLLOUT) != 0});
  }
  return 0;
}

#endif

}  // namespace headrace
