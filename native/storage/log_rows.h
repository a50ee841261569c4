#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <string>
#include <string_view>
#include <unordered_map>
#include <vector>

#include "core/model/records.h"

// The encoding of the log's rows. docs/durability.md describes it.
namespace headrace {

inline constexpr std::size_t kMaxRecordFields = 33;
// The fields of a record, as numbers.
using RecordFields = std::array<std::uint64_t, kMaxRecordFields>;
// Of the last record of each kind in a row.
using LastFields = std::array<RecordFields, std::variant_size_v<Record>>;

class RowWriter {
 public:
  void add(const Record& record);
  std::size_t size() const { return data_.size(); }
  // Ends the row, and starts the next.
  std::string take();

 private:
  class FieldEncoder;
  struct Text {
    std::size_t offset;
    std::size_t size;
  };
  struct NameHash : std::hash<std::string_view> {
    using is_transparent = void;
  };

  bool isText(std::uint64_t number, std::string_view text) const;
  std::uint64_t addText(std::string_view text);
  std::uint64_t numberOfName(std::string_view name);

  std::string data_;
  std::vector<Text> texts_;
  std::unordered_map<std::string, std::uint64_t, NameHash, std::equal_to<>> names_;
  LastFields last_{};
};

// Replaces both with the records of a row, which borrow from `data`, and with the bytes that each
// takes. Throws StorageError.
void readRow(std::string_view data, std::vector<Record>& records,
             std::vector<std::uint32_t>& sizes);

}  // namespace headrace
