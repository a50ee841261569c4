#include "storage/block_rows.h"

#include <cstring>

#include "storage/storage_error.h"

namespace headrace {

// The seed ties a record to its place. XXH3 is slower with one, so it is mixed in afterwards.
std::vector<std::uint32_t> checksumsOf(StoredId block, std::string_view origin, ByteSpan records) {
  const std::uint64_t seed = checksumOf(bytesIn(origin), block);
  std::vector<std::uint32_t> checksums;
  forEachRecord(records, [&](std::uint32_t offset, ByteSpan record) {
    checksums.push_back(static_cast<std::uint32_t>(checksumOf(record, 0) + seed + offset));
  });
  return checksums;
}

BlockReader::BlockReader(sqlite::Connection& connection)
    : connection_(connection),
      row_(connection, "SELECT origin, checksums FROM blocks WHERE id = ?"),
      size_(connection, "SELECT length(data) FROM blocks WHERE id = ?") {}

void BlockReader::read(BlockRead& read) {
  try {
    read.outcome = copyRow(read) ? ReadOutcome::Intact : ReadOutcome::Damaged;
  } catch (const StorageError& error) {
    const bool is_damage = error.kind() == StorageError::Kind::Damaged;
    read.outcome = is_damage ? ReadOutcome::Damaged : ReadOutcome::Failed;
    read.problem = error.what();
  }
  // A statement that stays open holds up the log's checkpoints.
  row_.reset();
}

// Returns whether all is intact.
bool BlockReader::copyRow(BlockRead& read) {
  if (!row_.bind(read.id).step() || !connection_.readBlob("blocks", "data", read.id, read.buffer))
    return false;
  const ByteSpan data = read.buffer;
  read.origin = textIn(row_.blob(0));
  const ByteSpan stored = row_.blob(1);
  const std::vector<std::uint32_t> found = checksumsOf(read.id, read.origin, data);
  const auto is_intact = [&](std::size_t first, std::size_t count) {
    return (first + count) * sizeof found[0] <= stored.size() &&
           std::memcmp(stored.data() + first * sizeof found[0], &found[first],
                       count * sizeof found[0]) == 0;
  };
  if (!found.empty() && found.size() * sizeof found[0] == stored.size() &&
      is_intact(0, found.size()))
    return true;
  std::size_t index = 0;
  forEachRecord(data, [&](std::uint32_t offset, ByteSpan /*record*/) {
    if (is_intact(index++, 1)) read.intact.push_back(offset);
  });
  if (read.intact.empty()) read.origin.clear();
  return false;
}

std::optional<std::uint32_t> BlockReader::sizeOfBlock(StoredId block) {
  if (!size_.bind(block).step()) return std::nullopt;
  const auto size = static_cast<std::uint32_t>(size_.number(0));
  size_.reset();
  return size;
}

}  // namespace headrace
