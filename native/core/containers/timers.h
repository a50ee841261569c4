#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "core/values/millis.h"

namespace headrace {

// Names the type that derives from a Timer.
enum class TimerKind : std::uint8_t {
  Span,
  BlockedSend,
  Subscription,
  Membership,
  ClientIdentity,
  KeyPage,
  ReplacementSerial,
  Gate,
  Link
};

struct Timer {
  static constexpr std::uint32_t kUnset = UINT32_MAX;

  explicit Timer(TimerKind kind) : timer_kind(kind) {}

  std::uint32_t heap_index = kUnset;
  TimerKind timer_kind;
};

// A min-heap whose entries know their place, so that cancelling one leaves nothing behind. Timers
// that are due together fire in the order that they were set.
class Timers {
 public:
  // Sets or moves the timer. kNever cancels it.
  void set(Timer& timer, Millis due) { set(timer, due, ++last_serial_); }
  // Among timers that are set this way and due together, the lowest `rank` fires first.
  void set(Timer& timer, Millis due, std::uint64_t rank);
  void postpone(Timer& timer, Millis ms) { set(timer, after(dueOf(timer), ms)); }
  void cancel(Timer& timer);
  // Removes and returns a timer that is due, if there is one.
  Timer* popDue(Millis now);
  Millis nextDue() const { return heap_.empty() ? kNever : heap_.front().due; }
  Millis dueOf(const Timer& timer) const {
    return timer.heap_index == Timer::kUnset ? kNever : heap_[timer.heap_index].due;
  }

 private:
  struct Entry {
    bool operator<(const Entry& other) const {
      return due < other.due || (due == other.due && rank < other.rank);
    }

    Millis due;
    std::uint64_t rank;
    Timer* timer;
  };

  void sift(std::size_t index, Entry entry);
  void place(std::size_t index, Entry entry);

  std::vector<Entry> heap_;
  std::uint64_t last_serial_ = 0;
};

}  // namespace headrace
