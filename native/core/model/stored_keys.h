#pragma once

#include <array>
#include <cstdint>
#include <string>
#include <string_view>
#include <utility>

#include "core/memory/key_page.h"
#include "core/model/records.h"
#include "core/values/varint.h"

// The `data` of a KeyPageRecord. docs/storage-format.md describes it.
namespace headrace {

struct StoredKey {
  std::string_view text;
  // On the stored clock, or 0.
  Millis window_end = 0;
  RecordHeader header = {};
};

class StoredKeyWriter {
 public:
  void add(const StoredKey& key) {
    std::array<char, 4 * kMaxVarintBytes> head;
    char* end = putVarint(head.data(), key.text.size());
    end = putVarint(end, zigzag(static_cast<std::uint64_t>(key.window_end - last_.window_end)));
    end = putVarint(end, zigzag(std::uint64_t{key.header.length} - last_.header.length));
    end = putVarint(end, zigzag(std::uint64_t{key.header.stamp} - last_.header.stamp));
    data_.append(head.data(), end).append(key.text);
    last_ = key;
  }

  std::string_view data() const { return data_; }
  void clear() {
    data_.clear();
    last_ = {};
  }

 private:
  std::string data_;
  StoredKey last_;
};

// Calls `visit` with each key's number and the key. Returns false if the record is malformed.
template <typename Visit>
bool forEachStoredKey(const KeyPageRecord& record, Visit visit) {
  std::string_view rest = record.data;
  StoredKey key;
  bool is_whole = true;
  const auto take = [&] {
    const std::optional<std::uint64_t> number = takeVarint(rest);
    is_whole = is_whole && number;
    return number.value_or(0);
  };
  forEachNumber(record.numbers, [&](std::uint32_t number) {
    const std::uint64_t size = take();
    key.window_end =
        static_cast<Millis>(static_cast<std::uint64_t>(key.window_end) + unzigzag(take()));
    key.header.length += static_cast<std::uint32_t>(unzigzag(take()));
    key.header.stamp += static_cast<std::uint32_t>(unzigzag(take()));
    is_whole = is_whole && size > 0 && size <= UINT8_MAX && size <= rest.size();
    if (!is_whole) return;
    key.text = std::exchange(rest, rest.substr(size)).substr(0, size);
    visit(number, key);
  });
  return is_whole && rest.empty();
}

}  // namespace headrace
