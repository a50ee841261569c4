#pragma once

#include <cstdint>
#include <iterator>
#include <memory>
#include <set>

#include "core/containers/list.h"
#include "core/memory/span.h"

namespace headrace {

// Spans in the order of `key`, each covering `count` values from it. A key may rise as its span is
// split, since that keeps the order.
//
// Work at either end costs what it does in a list. A search that walks far leaves some of the spans
// that it passed in an index, from which later searches start.
template <std::uint64_t Span::*key, Hook<Span> Span::*hook = &Span::in_queue>
class OrderedSpans {
 public:
  bool empty() const { return list_.empty(); }
  std::uint32_t size() const { return list_.size(); }
  Span* front() const { return list_.front(); }
  Span* back() const { return list_.back(); }
  Span* next(const Span& span) const { return list_.next(span); }
  auto begin() const { return list_.begin(); }
  auto end() const { return list_.end(); }

  void insert(Span& span) {
    const bool is_last = empty() || back()->*key < span.*key;
    list_.insertBefore(is_last ? nullptr : firstFrom(span.*key), span);
  }

  void remove(Span& span) {
    if ((span.indexed_in & kIndexBit) != 0) {
      span.indexed_in ^= kIndexBit;
      index_->erase(&span);
      if (index_->empty()) index_.reset();
    }
    list_.remove(span);
  }

  // The span that covers `value`, or else the first one after it.
  Span* firstFrom(std::uint64_t value) const {
    Span* span = front();
    if (index_) {
      const auto later = index_->upper_bound(value);
      if (later != index_->begin()) span = *std::prev(later);
    }
    for (int steps = 1; span && span->*key + span->count <= value; ++steps, span = next(*span)) {
      if (steps % kStepsPerEntry != 0) continue;
      if (!index_) index_ = std::make_unique<Index>();
      index_->insert(span);
      span->indexed_in |= kIndexBit;
    }
    return span;
  }

 private:
  static constexpr int kStepsPerEntry = 16;
  static constexpr std::uint8_t kIndexBit = hook == &Span::in_queue ? 1 : 2;

  struct ByKey {
    using is_transparent = void;
    bool operator()(const Span* a, const Span* b) const { return a->*key < b->*key; }
    bool operator()(std::uint64_t a, const Span* b) const { return a < b->*key; }
    bool operator()(const Span* a, std::uint64_t b) const { return a->*key < b; }
  };
  using Index = std::set<Span*, ByKey>;

  List<Span, hook> list_;
  mutable std::unique_ptr<Index> index_;
};

// In their channel's order.
using SpanQueue = OrderedSpans<&Span::position>;
// In the order of their delivery to one subscription.
using HeldSpans = OrderedSpans<&Span::number>;

}  // namespace headrace
