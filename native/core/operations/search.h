#pragma once

#include <cstdint>

#include "core/model/core.h"

namespace headrace {

// Names a message that a client has peeked at. A broker without storage uses its positions again
// after a restart, which the stamp shows.
struct MessageId {
  std::uint64_t position = 0;
  std::uint32_t stamp = 0;
  // It gets another position when it comes due.
  bool was_scheduled = false;
};

// A cold span that a long op waits for.
class AwaitedSpan {
 public:
  explicit operator bool() const { return view_ != nullptr; }
  void await(Core& core, const Span& span);
  bool isWaiting() const;
  // Call it before each step. Throws BROKER_FULL if the span could not be read.
  void end(const Core& core);

 private:
  SpanView view_;
};

// Finds a message by its id, a bounded number of spans at a time.
class Search {
 public:
  explicit Search(MessageId id) : id_(id), position_(id.position) {}

  // Returns true once it is over. `found` is then null, or has that message alone. Throws Refusal.
  bool step(Core& core, const Channel* channel, Span*& found);
  bool isWaiting() const { return awaited_.isWaiting(); }

 private:
  MessageId id_;
  std::uint64_t position_;
  AwaitedSpan awaited_;
};

}  // namespace headrace
