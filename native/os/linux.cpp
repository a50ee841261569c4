// What Linux does its own way. The files named posix have the rest.
#include <fcntl.h>
#include <malloc.h>
#include <sys/epoll.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <unistd.h>
#include <zmq.h>

#include <array>
#include <cstdint>

#include "os/file.h"
#include "os/linux_import_patch.h"
#include "os/poller.h"
#include "os/posix.h"
#include "os/process.h"

namespace headrace::os {
namespace {

// epoll takes turns among the descriptors when more are ready.
constexpr int kEventsPerWait = 64;

void controlEpoll(const File& epoll, int operation, int descriptor, std::uint32_t events) {
  epoll_event event{.events = events, .data = {.fd = descriptor}};
  if (epoll_ctl(epoll.get(), operation, descriptor, &event) != 0) throw systemError("epoll_ctl");
}

}  // namespace

struct Poller::State {
  File epoll;
};

Poller::Poller()
    : state_(new State{File(checked(epoll_create1(EPOLL_CLOEXEC), "open a poller"))}) {}

Poller::~Poller() = default;

void Poller::add(int descriptor) {
  controlEpoll(state_->epoll, EPOLL_CTL_ADD, descriptor, EPOLLIN);
}

void Poller::watchOutput(int descriptor, bool is_watched) {
  controlEpoll(state_->epoll, EPOLL_CTL_MOD, descriptor, is_watched ? EPOLLIN | EPOLLOUT : EPOLLIN);
}

void Poller::remove(int descriptor) {
  epoll_ctl(state_->epoll.get(), EPOLL_CTL_DEL, descriptor, nullptr);
}

std::error_code Poller::wait(int timeout_ms) {
  std::array<epoll_event, kEventsPerWait> ready;
  const int count = epoll_wait(state_->epoll.get(), ready.data(), kEventsPerWait, timeout_ms);
  if (count < 0 && errno != EINTR) return {errno, std::generic_category()};
  events_.clear();
  for (int index = 0; index < count; ++index) {
    const epoll_event& event = ready[static_cast<std::size_t>(index)];
    events_.push_back(
        {event.data.fd, (event.events & ~EPOLLOUT) != 0, (event.events & EPOLLOUT) != 0});
  }
  return {};
}

int acceptSocket(int listener, sockaddr* address, socklen_t* size) {
  return accept4(listener, address, size, SOCK_NONBLOCK | SOCK_CLOEXEC);
}

ssize_t sendMessage(int socket, const msghdr& message) {
  return sendmsg(socket, &message, MSG_NOSIGNAL);
}

int syncFully(int file) { return fsync(file); }

bool allocate(const File& file, std::uint64_t size, std::uint64_t end) {
  const int error =
      posix_fallocate(file.get(), static_cast<off_t>(size), static_cast<off_t>(end - size));
  if (error == 0 || error == EOPNOTSUPP || error == EINVAL || error == EINTR) return error == 0;
  throw std::system_error(error, std::system_category());
}

// Asking for a file's times would make the kernel record the next write's exactly, at a cost to it.
std::optional<FileId> idOf(const std::string& path) {
  struct statx status {};
  if (syscall(SYS_statx, AT_FDCWD, path.c_str(), 0, STATX_INO, &status) != 0)
    return idFromStat(path);
  return FileId{makedev(status.stx_dev_major, status.stx_dev_minor), status.stx_ino};
}

// The sender's buffer is the only one.
void setBufferBytes(int socket, int bytes) {
  setsockopt(socket, SOL_SOCKET, SO_SNDBUF, &bytes, sizeof bytes);
}

// The accept happens on libzmq's own thread, with no hook before it, and a reserve cannot help a
// call that aborts. So libzmq's import of accept4, and only libzmq's, is pointed at the guard.
std::string redirectSharedAccept() {
#ifdef HEADRACE_CAN_PATCH_IMPORTS
  const auto guard = +[](int listener, sockaddr* address, socklen_t* size, int /*flags*/) {
    return guardedAccept(listener, address, size);
  };
  // A string of libzmq's own lies inside it wherever it was loaded from.
  return redirectImport(zmq_strerror(ETERM), "accept4", reinterpret_cast<void*>(guard));
#else
  return {};
#endif
}

void trimHeap() {
#ifdef __GLIBC__
  malloc_trim(0);
#endif
}

}  // namespace headrace::os
