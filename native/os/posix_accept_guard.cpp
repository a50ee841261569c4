#include <fcntl.h>
#include <unistd.h>

#include <chrono>
#include <mutex>
#include <thread>

#include "os/posix.h"
#include "os/process.h"

namespace headrace::os {
namespace {

// Both outlive every thread of libzmq, so neither is ever destroyed.
std::mutex& reserve_mutex = *new std::mutex;
int reserve = -1;

int openReserve() { return open("/dev/null", O_RDONLY | O_CLOEXEC); }

std::string installGuard() {
  reserve = openReserve();
#ifdef ZMQ_STATIC
  // libzmq_accept.h has done the rest.
  return {};
#else
  return redirectSharedAccept();
#endif
}

}  // namespace

int guardedAccept(int listener, sockaddr* address, socklen_t* size) {
  const int accepted = acceptSocket(listener, address, size);
  if (accepted >= 0 || errno != EMFILE) return accepted;

  // macOS has dropped the connection already, and a second accept would wait for another.
  if (pollfd waiting = pollEntry(listener, POLLIN); poll(&waiting, 1, 0) > 0) {
    const std::lock_guard lock(reserve_mutex);
    if (reserve >= 0) close(reserve);
    const int unwanted = acceptSocket(listener, nullptr, nullptr);
    if (unwanted >= 0) {
      close(unwanted);
    } else {
      // Another thread took the reserve. The listener stays readable, so do not spin on it.
      std::this_thread::sleep_for(std::chrono::milliseconds(1));
    }
    reserve = openReserve();
  }
  errno = ECONNABORTED;
  return -1;
}

std::string guardAccepts() {
  // Never destroyed: a worker thread may start a broker while the process exits.
  static const std::string& failure = *new std::string(installGuard());
  return failure;
}

}  // namespace headrace::os
