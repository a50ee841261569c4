#include "storage/format1/row_progress.h"

#include <algorithm>

#include "format1_generated.h"
#include "storage/storage_error.h"

namespace headrace::format1 {

const Attempts* RowProgress::at(std::uint32_t offset) const {
  const std::uint32_t state = states_.empty() ? 0 : states_[offset];
  return state == kRemoved ? nullptr : &attempts_[state];
}

void RowProgress::decode(ByteSpan blob) {
  constexpr const char* kMalformed = "a row's progress is malformed";
  // SQLite does not align a blob.
  const std::vector<std::uint8_t> aligned(blob.begin(), blob.end());
  flatbuffers::Verifier verifier(aligned.data(), aligned.size());
  requireIntact(verifier.VerifyBuffer<stored::RowProgress>(), kMalformed);
  const auto& row = *flatbuffers::GetRoot<stored::RowProgress>(aligned.data());
  requireIntact(row.removed() && row.attempts() && row.removed()->size() <= (count_ + 7) / 8,
                kMalformed);
  states_.resize(count_);
  for (const stored::Attempts* range : *row.attempts()) {
    requireIntact(std::uint64_t{range->offset()} + range->count() <= count_, kMalformed);
    std::fill_n(states_.begin() + range->offset(), range->count(), attempts_.size());
    attempts_.push_back({range->deliveries(), range->in_flight(), range->maybe_poison(),
                         range->due_at(), flatbuffers::GetString(range->last_error())});
  }
  // The row may have grown since.
  for (std::uint32_t bit = 0; bit < std::min(count_, 8 * row.removed()->size()); ++bit) {
    if ((row.removed()->Get(bit / 8) >> (bit % 8) & 1U) == 0) continue;
    states_[bit] = kRemoved;
    ++removed_;
  }
}

}  // namespace headrace::format1
