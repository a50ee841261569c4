#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "core/memory/recent_starts.h"
#include "core/values/varint.h"

// The `starts` of a GateRecord, on the stored clock. docs/storage-format.md describes them.
namespace headrace {

class StoredStartsWriter {
 public:
  void add(RecentStarts::Slice slice) {
    std::array<char, 2 * kMaxVarintBytes> bytes;
    char* end = putVarint(bytes.data(), zigzag(static_cast<std::uint64_t>(slice.at - last_at_)));
    data_.append(bytes.data(), putVarint(end, slice.count));
    last_at_ = slice.at;
  }

  std::string_view data() const { return data_; }

 private:
  std::string data_;
  Millis last_at_ = 0;
};

// Returns false if they are malformed.
template <typename Visit>
bool forEachStoredSlice(std::string_view starts, Visit visit) {
  for (std::uint64_t at = 0; !starts.empty();) {
    const std::optional<std::uint64_t> difference = takeVarint(starts);
    const std::optional<std::uint64_t> count = takeVarint(starts);
    if (!difference || !count || *count > UINT32_MAX) return false;
    at += unzigzag(*difference);
    visit(RecentStarts::Slice{static_cast<Millis>(at), static_cast<std::uint32_t>(*count)});
  }
  return true;
}

}  // namespace headrace
