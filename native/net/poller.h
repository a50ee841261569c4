#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "net/descriptor.h"

#ifndef __linux__
#include <poll.h>
#endif

namespace headrace {

// Waits for descriptors, and reports each for as long as it is ready. On Linux an idle descriptor
// costs a wait nothing; elsewhere it uses `poll`.
class Poller {
 public:
  struct Event {
    int descriptor;
    // Also when it has failed or its peer has gone, which a read then tells.
    bool is_readable;
    bool is_writable;
  };

  Poller();

  // Watches for input. Throws std::system_error.
  void add(int descriptor);
  void watchOutput(int descriptor, bool is_watched);
  // Call it before closing the descriptor, which a child process may hold open until its exec.
  void remove(int descriptor);
  // Returns 0, or the errno of a failure.
  int wait(int timeout_ms);
  // What the last wait found.
  std::span<const Event> events() const { return events_; }

 private:
#ifdef __linux__
  Descriptor epoll_;
#else
  std::vector<pollfd> watched_;
#endif
  std::vector<Event> events_;
};

}  // namespace headrace
