#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "core/values/millis.h"
#include "storage/checksum.h"

namespace headrace::format1 {

struct Attempts {
  std::uint32_t deliveries = 0;
  bool in_flight = false;
  bool maybe_poison = false;
  // The end of a wait between attempts, or 0.
  Millis due_at = 0;
  std::string last_error = {};
};

// What has happened to each id of one row.
class RowProgress {
 public:
  explicit RowProgress(std::uint32_t count) : count_(count) {}

  std::uint32_t count() const { return count_; }
  std::uint32_t live() const { return count_ - removed_; }
  // Null if the id is removed.
  const Attempts* at(std::uint32_t offset) const;
  // For a row to which nothing has happened yet. Throws StorageError.
  void decode(ByteSpan blob);

 private:
  static constexpr std::uint32_t kRemoved = UINT32_MAX;

  std::uint32_t count_;
  std::uint32_t removed_ = 0;
  // For each id, kRemoved or an index of `attempts_`. Empty while all are 0.
  std::vector<std::uint32_t> states_;
  std::vector<Attempts> attempts_{1};
};

}  // namespace headrace::format1
