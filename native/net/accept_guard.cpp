#include "net/accept_guard.h"

#include <fcntl.h>

#include <vector>

#include "net/descriptor.h"
#include "net/import_patch.h"

#ifdef HEADRACE_CAN_PATCH_IMPORTS
#include <sys/socket.h>
#include <zmq.h>

#include <chrono>
#include <mutex>
#include <thread>
#endif

namespace headrace {
namespace {

int openPlaceholder() { return open("/dev/null", O_RDONLY | O_CLOEXEC); }

#ifdef HEADRACE_CAN_PATCH_IMPORTS

// Both outlive every thread of libzmq, so neither is ever destroyed.
std::mutex& reserve_mutex = *new std::mutex;
int reserve = -1;

int guardedAccept(int listener, sockaddr* address, socklen_t* size, int flags) {
  const int accepted = accept4(listener, address, size, flags);
  if (accepted >= 0 || errno != EMFILE) return accepted;

  const std::lock_guard lock(reserve_mutex);
  if (reserve >= 0) close(reserve);
  const int unwanted = accept4(listener, nullptr, nullptr, SOCK_CLOEXEC);
  if (unwanted >= 0) {
    close(unwanted);
  } else {
    // Another thread took the reserve. The listener stays readable, so do not spin on it.
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
  }
  reserve = openPlaceholder();
  errno = ECONNABORTED;
  return -1;
}

// The accept happens on libzmq's own thread, with no hook before it, and a reserve cannot help a
// call that aborts. So libzmq's import of accept4, and only libzmq's, is pointed at the guard.
std::string install() {
  reserve = openPlaceholder();
  // A string of libzmq's own lies inside it wherever it was loaded from.
  return redirectImport(zmq_strerror(ETERM), "accept4", reinterpret_cast<void*>(&guardedAccept));
}

#else

std::string install() { return {}; }

#endif

}  // namespace

std::string guardAccepts() {
  // Never destroyed: a worker thread may start a broker while the process exits.
  static const std::string& failure = *new std::string(install());
  return failure;
}

void requireSpareDescriptors(int count) {
  std::vector<Descriptor> held;
  held.reserve(static_cast<std::size_t>(count));
  for (int index = 0; index < count; ++index) held.emplace_back(openPlaceholder(), "open sockets");
}

}  // namespace headrace
