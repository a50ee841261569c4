#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "core/containers/timers.h"
#include "core/memory/entries.h"
#include "core/values/counters.h"
#include "core/values/messages.h"
#include "core/values/millis.h"

namespace headrace {

struct Span;

// A set of a page's key numbers.
using KeySet = std::uint64_t;

constexpr KeySet keySetOf(std::uint32_t first, std::uint32_t count = 1) {
  return ~KeySet{0} >> (64 - count) << first;
}

template <typename Visit>
void forEachNumber(KeySet set, Visit visit) {
  for (; set != 0; set &= set - 1) visit(static_cast<std::uint32_t>(std::countr_zero(set)));
}

// The keys of consecutive messages of one channel, numbered from 0. A span has a range of them, so
// keyed messages stay in runs. A key outlives its message for its dedupe window, and one timer and
// one record serve the whole page.
class KeyPage : public Timer, public Entry {
 public:
  static constexpr std::uint32_t kMaxKeys = 64;

  KeyPage(Counters& counters, std::string_view own_channel);

  std::uint32_t room() const { return kMaxKeys - next_number_; }
  std::uint32_t nextNumber() const { return next_number_; }
  // Those that have been added and not forgotten.
  KeySet kept() const { return kept_; }

  // `number` is above all before it. Call `account` after the last.
  void add(std::uint32_t number, std::string_view key, Millis window_end, RecordHeader header);
  // Makes room for these in one step.
  void reserve(std::uint32_t count, std::size_t bytes);
  void forget(KeySet numbers);
  // Gives up the memory that only messages need.
  void releaseHeaders();
  // Brings the broker's count of memory up to date.
  void account();

  std::string_view key(std::uint32_t number) const {
    const std::size_t at = indexOf(number);
    const std::size_t start = at == 0 ? 0 : slots_[at - 1].text_end;
    return {text_.data() + start, slots_[at].text_end - start};
  }
  // 0 if it has no dedupe window.
  Millis windowEnd(std::uint32_t number) const {
    return static_cast<Millis>(slots_[indexOf(number)].window_end);
  }
  void setWindowEnd(std::uint32_t number, Millis end) {
    slots_[indexOf(number)].window_end = clampWindowEnd(end);
  }
  // A copy of its message's, so that a span can be split while its bodies are on the disk. The key
  // must have a message.
  RecordHeader& header(std::uint32_t number) { return headers_[indexOf(number)]; }
  RecordHeader header(std::uint32_t number) const { return headers_[indexOf(number)]; }

  const std::string channel;
  std::uint32_t slot = 0;
  // Its channel may add to it.
  bool is_open = false;
  KeySet with_message = 0;
  // A replacement, a dead letter or a redrive can give a channel several messages with one key.
  KeySet shared = 0;
  // Those that have its keys, in any order.
  std::vector<Span*> spans;

 private:
  struct Slot {
    std::uint64_t window_end : 48;
    std::uint64_t text_end : 16;
  };

  static std::uint64_t clampWindowEnd(Millis end) {
    return static_cast<std::uint64_t>(std::clamp<Millis>(end, 0, (Millis{1} << 48U) - 1));
  }

  std::size_t indexOf(std::uint32_t number) const {
    // Counting bits is slow on some processors, and most pages have forgotten nothing.
    if (slots_.size() == next_number_) return number;
    return static_cast<std::size_t>(std::popcount(kept_ & (keySetOf(number) - 1)));
  }

  std::uint32_t next_number_ = 0;
  KeySet kept_ = 0;
  // One of each for every key that is kept.
  std::vector<Slot> slots_;
  std::vector<RecordHeader> headers_;
  std::vector<char> text_;
  MemoryCharge charge_;
};

}  // namespace headrace
