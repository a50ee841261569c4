#pragma once

#include <cstdint>
#include <cstring>
#include <optional>
#include <string>
#include <vector>

#include "core/memory/span.h"
#include "core/model/journal.h"
#include "storage/checksum.h"
#include "storage/sqlite.h"

// The rows of sealed blocks. Each record has a checksum of its own, so that damage costs only the
// messages that it touches.
namespace headrace {

std::vector<std::uint32_t> checksumsOf(StoredId block, std::string_view origin, ByteSpan records);

// Calls `visit` with the offset and the bytes of each record, for as long as they lie within these.
template <typename Visit>
void forEachRecord(ByteSpan records, Visit visit) {
  for (std::size_t offset = 0; records.size() - offset >= kRecordBytes;) {
    RecordHeader header{};
    std::memcpy(&header, records.data() + offset, kRecordBytes);
    const std::size_t size = std::size_t{kRecordBytes} + sizeOf(header.length);
    if (size > records.size() - offset) return;
    visit(static_cast<std::uint32_t>(offset), records.subspan(offset, size));
    offset += size;
  }
}

class BlockReader {
 public:
  explicit BlockReader(sqlite::Connection& connection);

  // Its `problem` is the cause alone.
  void read(BlockRead& read);
  // Of a block's records, if it has a row that can be reached. Throws StorageError.
  std::optional<std::uint32_t> sizeOfBlock(StoredId block);

 private:
  bool copyRow(BlockRead& read);

  sqlite::Connection& connection_;
  sqlite::Statement row_;
  sqlite::Statement size_;
};

}  // namespace headrace
