// The Poller of every system but Linux.
#include "os/poller.h"

#ifdef _WIN32
#include "os/win32.h"
#else
#include "os/posix.h"
#endif

namespace headrace::os {

struct Poller::State {
  std::vector<pollfd> watched;
};

Poller::Poller() : state_(std::make_unique<State>()) {}

Poller::~Poller() = default;

void Poller::add(int descriptor) { state_->watched.push_back(pollEntry(descriptor, POLLIN)); }

void Poller::watchOutput(int descriptor, bool is_watched) {
  for (pollfd& entry : state_->watched) {
    if (static_cast<int>(entry.fd) == descriptor)
      entry.events = is_watched ? POLLIN | POLLOUT : POLLIN;
  }
}

void Poller::remove(int descriptor) {
  std::erase_if(state_->watched,
                [&](const pollfd& entry) { return static_cast<int>(entry.fd) == descriptor; });
}

std::error_code Poller::wait(int timeout_ms) {
  events_.clear();
  for (pollfd& entry : state_->watched) entry.revents = 0;
  if (const std::error_code error = pollAll(state_->watched, timeout_ms)) return error;
  for (const pollfd& entry : state_->watched) {
    if (entry.revents == 0) continue;
    events_.push_back({static_cast<int>(entry.fd), (entry.revents & ~POLLOUT) != 0,
                       (entry.revents & POLLOUT) != 0});
  }
  return {};
}

}  // namespace headrace::os
