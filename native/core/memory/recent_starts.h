#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "core/values/config.h"

namespace headrace {

// The starts that still count against a rate. Those that are close together count as having come
// with the last of them. That bounds its size, and costs under 1% of the rate.
class RecentStarts {
 public:
  struct Slice {
    Millis at;
    std::uint32_t count;
  };

  std::uint64_t count() const { return count_; }
  // Oldest first.
  const std::vector<Slice>& slices() const { return slices_; }
  std::uint64_t bytes() const { return slices_.capacity() * sizeof(Slice); }
  // When the oldest stop counting.
  Millis nextExpiry(const StartLimits& limits) const {
    return slices_.empty() ? kNever : slices_.front().at + limits.rate_per_ms;
  }

  void add(const StartLimits& limits, Slice starts) {
    count_ += starts.count;
    if (slices_.empty() || !shareSlice(limits, slices_.back().at, starts.at))
      return slices_.push_back(starts);
    slices_.back() = {std::max(slices_.back().at, starts.at), slices_.back().count + starts.count};
  }

  // Takes back what was added, unless that has expired.
  void remove(const StartLimits& limits, Slice starts) {
    const auto slice = std::find_if(slices_.begin(), slices_.end(),
                                    [&](const Slice& own) { return own.at >= starts.at; });
    if (slice == slices_.end() || !shareSlice(limits, slice->at, starts.at)) return;
    const std::uint32_t removed = std::min(starts.count, slice->count);
    count_ -= removed;
    slice->count -= removed;
    if (slice->count == 0) slices_.erase(slice);
  }

  void expire(const StartLimits& limits, Millis now) {
    auto end = slices_.begin();
    for (; end != slices_.end() && end->at + limits.rate_per_ms <= now; ++end) count_ -= end->count;
    slices_.erase(slices_.begin(), end);
  }

 private:
  static constexpr std::uint32_t kMaxSlices = 128;

  static bool shareSlice(const StartLimits& limits, Millis a, Millis b) {
    const Millis slice_ms =
        limits.rate_max <= kMaxSlices ? 1 : (limits.rate_per_ms + kMaxSlices - 1) / kMaxSlices;
    return a / slice_ms == b / slice_ms;
  }

  std::vector<Slice> slices_;
  std::uint64_t count_ = 0;
};

}  // namespace headrace
