#pragma once

#include <algorithm>
#include <chrono>
#include <thread>

namespace headrace {

// Decides when a thread polls for a moment before it sleeps, which spares it a wake-up if its work
// comes meanwhile. It has no clock, and is told how long each wait took.
class BusyPoll {
 public:
  using Micros = std::chrono::microseconds;
  static constexpr int kMaxSkips = 1024;

  // With 0 it never polls.
  explicit BusyPoll(Micros limit) : limit_(limit) {}

  // How long to poll at the start of the next wait.
  Micros nextPoll() const { return skips_ == 0 ? limit_ : Micros(0); }

  // `waited` is the whole wait, and `polled` the part of it before the sleep.
  void record(Micros waited, Micros polled) {
    if (polled > limit_ + kLostCore) {
      // A sleeper would have been woken at once, and many successes do not make up for this.
      skips_ = kMaxSkips;
    } else if (skips_ > 0) {
      // A sleeper's wait includes its wake-up. Long waits never count, so idling never polls.
      if (waited <= 3 * limit_) --skips_;
    } else if (waited <= limit_) {
      // Against a doubling for each failure, this needs about seven polls in ten to succeed.
      backoff_ = std::max(1, backoff_ * 3 / 4);
    } else {
      skips_ = backoff_;
      backoff_ = std::min(2 * backoff_ + 1, kMaxSkips);
    }
  }

 private:
  // A poll that overruns by this much has lost its core to a busy thread.
  static constexpr Micros kLostCore{500};

  Micros limit_;
  // How many short waits must pass before the next poll; and before the one after a failure.
  int skips_ = 1;
  int backoff_ = 1;
};

// Calls `poll` while that is worth it, and then `sleep` unless `poll` has returned true.
template <typename Poll, typename Sleep>
void pollThenSleep(BusyPoll& policy, Poll poll, Sleep sleep) {
  using Clock = std::chrono::steady_clock;
  const Clock::time_point start = Clock::now();
  const Clock::time_point end = start + policy.nextPoll();
  Clock::time_point now = start;
  bool has_work = false;
  for (; now < end; now = Clock::now()) {
    has_work = poll();
    if (has_work) break;
    // Whoever is to bring the work may be waiting for this core.
    std::this_thread::yield();
  }
  if (!has_work) sleep();
  policy.record(std::chrono::ceil<BusyPoll::Micros>(Clock::now() - start),
                std::chrono::ceil<BusyPoll::Micros>(now - start));
}

}  // namespace headrace
