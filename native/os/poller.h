#pragma once

#include <memory>
#include <span>
#include <system_error>
#include <vector>

namespace headrace::os {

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

  // This, `add` and `watchOutput` throw std::system_error.
  Poller();
  ~Poller();

  // Watches for input.
  void add(int descriptor);
  void watchOutput(int descriptor, bool is_watched);
  // Call it before closing the descriptor, which a child process may hold open until its exec.
  void remove(int descriptor);
  // An interruption is no failure.
  std::error_code wait(int timeout_ms);
  // What the last wait found.
  std::span<const Event> events() const { return events_; }

 private:
  struct State;
  std::unique_ptr<State> state_;
  std::vector<Event> events_;
};

}  // namespace headrace::os
