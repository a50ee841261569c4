#include "core/containers/timers.h"

namespace headrace {

void Timers::set(Timer& timer, Millis due, std::uint64_t rank) {
  if (due == kNever) {
    cancel(timer);
  } else if (timer.heap_index == Timer::kUnset) {
    heap_.emplace_back();
    sift(heap_.size() - 1, {due, rank, &timer});
  } else {
    sift(timer.heap_index, {due, rank, &timer});
  }
}

void Timers::cancel(Timer& timer) {
  if (timer.heap_index == Timer::kUnset) return;
  const std::size_t index = timer.heap_index;
  timer.heap_index = Timer::kUnset;
  const Entry last = heap_.back();
  heap_.pop_back();
  if (index < heap_.size()) sift(index, last);
}

Timer* Timers::popDue(Millis now) {
  if (nextDue() > now) return nullptr;
  Timer* timer = heap_.front().timer;
  cancel(*timer);
  return timer;
}

void Timers::sift(std::size_t index, Entry entry) {
  while (index > 0 && entry < heap_[(index - 1) / 2]) {
    place(index, heap_[(index - 1) / 2]);
    index = (index - 1) / 2;
  }
  for (std::size_t child = 2 * index + 1; child < heap_.size(); child = 2 * index + 1) {
    if (child + 1 < heap_.size() && heap_[child + 1] < heap_[child]) ++child;
    if (entry < heap_[child]) break;
    place(index, heap_[child]);
    index = child;
  }
  place(index, entry);
}

void Timers::place(std::size_t index, Entry entry) {
  heap_[index] = entry;
  entry.timer->heap_index = static_cast<std::uint32_t>(index);
}

}  // namespace headrace
