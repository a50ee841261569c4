#include "storage/row_progress.h"

#include <algorithm>
#include <cstring>
#include <utility>

#include "storage/storage_error.h"

namespace headrace {

void RowProgress::grow(std::uint32_t count) {
  count_ += count;
  if (!isBlank()) states_.resize(count_);
}

std::span<std::uint32_t> RowProgress::statesOf(std::uint32_t offset, std::uint32_t count) {
  states_.resize(count_);
  return std::span(states_).subspan(offset, count);
}

void RowProgress::update(std::uint32_t offset, std::uint32_t count, const Attempts& progress) {
  if (distinct_.empty() || distinct_.back() != progress) distinct_.push_back(progress);
  const std::span<std::uint32_t> states = statesOf(offset, count);
  std::fill(states.begin(), states.end(), static_cast<std::uint32_t>(distinct_.size()));
}

void RowProgress::remove(std::uint32_t offset, std::uint32_t count) {
  const std::span<std::uint32_t> states = statesOf(offset, count);
  std::fill(states.begin(), states.end(), kRemoved);
  removed_ += count;
}

const Attempts* RowProgress::at(std::uint32_t offset) const {
  static const Attempts untouched;
  const std::uint32_t state = isBlank() ? 0 : states_[offset];
  if (state == kRemoved) return nullptr;
  return state == 0 ? &untouched : &distinct_[state - 1];
}

std::uint32_t RowProgress::endOfRange(std::uint32_t offset, std::uint32_t limit) const {
  if (isBlank()) return limit;
  std::uint32_t end = offset + 1;
  while (end < limit && states_[end] == states_[offset]) ++end;
  return end;
}

// It also forgets the states that no id has any more.
ByteSpan RowProgress::encode(flatbuffers::FlatBufferBuilder& builder) {
  builder.Clear();
  std::vector<std::uint8_t> removed((count_ + 7) / 8);
  std::vector<flatbuffers::Offset<stored::Attempts>> attempts;
  std::vector<Attempts> in_use;
  for (std::uint32_t offset = 0, end = 0; offset < count_; offset = end) {
    end = endOfRange(offset, count_);
    const Attempts* progress = at(offset);
    if (!progress) {
      for (std::uint32_t bit = offset; bit < end; ++bit) removed[bit / 8] |= 1U << (bit % 8);
    } else if (states_[offset] != 0) {
      const auto error =
          progress->last_error.empty() ? 0 : builder.CreateSharedString(progress->last_error);
      attempts.push_back(stored::CreateAttempts(builder, offset, end - offset, progress->deliveries,
                                                progress->in_flight, progress->maybe_poison,
                                                progress->due_at, error));
      if (in_use.empty() || in_use.back() != *progress) in_use.push_back(*progress);
      std::fill(states_.begin() + offset, states_.begin() + end,
                static_cast<std::uint32_t>(in_use.size()));
    }
  }
  distinct_ = std::move(in_use);
  builder.Finish(stored::CreateRowProgressDirect(builder, &removed, &attempts));
  return {builder.GetBufferPointer(), builder.GetSize()};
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
  for (const stored::Attempts* range : *row.attempts()) {
    requireIntact(std::uint64_t{range->offset()} + range->count() <= count_, kMalformed);
    update(range->offset(), range->count(),
           {range->deliveries(), range->in_flight(), range->maybe_poison(), range->due_at(),
            flatbuffers::GetString(range->last_error())});
  }
  // The row may have grown since.
  for (std::uint32_t bit = 0; bit < std::min(count_, 8 * row.removed()->size()); ++bit) {
    if ((row.removed()->Get(bit / 8) >> (bit % 8) & 1U) != 0) remove(bit, 1);
  }
}

}  // namespace headrace
