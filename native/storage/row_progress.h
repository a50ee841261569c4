#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "core/model/journal.h"
#include "storage/checksum.h"
#include "storage_generated.h"

namespace headrace {

// What has happened to each id of one row.
class RowProgress {
 public:
  std::uint32_t count() const { return count_; }
  std::uint32_t live() const { return count_ - removed_; }
  // Nothing has happened to any.
  bool isBlank() const { return states_.empty(); }

  void grow(std::uint32_t count);
  void update(std::uint32_t offset, std::uint32_t count, const Attempts& progress);
  void remove(std::uint32_t offset, std::uint32_t count);

  // Null if the id is removed.
  const Attempts* at(std::uint32_t offset) const;
  // Where the ids that are like the one at `offset` end, at `limit` at the latest.
  std::uint32_t endOfRange(std::uint32_t offset, std::uint32_t limit) const;

  ByteSpan encode(flatbuffers::FlatBufferBuilder& builder);
  // For a blank row that has its count. Throws StorageError.
  void decode(ByteSpan blob);

 private:
  static constexpr std::uint32_t kRemoved = UINT32_MAX;

  std::span<std::uint32_t> statesOf(std::uint32_t offset, std::uint32_t count);

  std::uint32_t count_ = 0;
  std::uint32_t removed_ = 0;
  // For each id: kRemoved, 0 if nothing has happened, or 1 more than an index of `distinct_`.
  std::vector<std::uint32_t> states_;
  std::vector<Attempts> distinct_;
};

}  // namespace headrace
