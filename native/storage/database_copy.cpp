#include "storage/database_copy.h"

#include <algorithm>
#include <array>
#include <filesystem>

#include "storage/checksum.h"
#include "storage/marker.h"

namespace headrace {
namespace {

// Offsets in the database's header, the log's header and a frame's header.
constexpr std::size_t kPageSizeAt = 16;
constexpr std::size_t kPageCountAt = 28;
constexpr std::size_t kLogSaltAt = 16;
constexpr std::size_t kLogChecksumAt = 24;
constexpr std::size_t kLogHeaderBytes = 32;
constexpr std::size_t kPagesAfterCommitAt = 4;
constexpr std::size_t kFrameSaltAt = 8;
constexpr std::size_t kFrameChecksumAt = 16;
constexpr std::size_t kFrameHeaderBytes = 24;
constexpr std::size_t kSectorBytes = 4096;

using WordPair = std::array<std::uint32_t, 2>;

std::uint32_t wordAt(ByteSpan bytes, std::size_t at, bool is_big_endian = true) {
  std::uint32_t word = 0;
  for (std::size_t index = 0; index < 4; ++index)
    word = word << 8U | bytes[at + (is_big_endian ? index : 3 - index)];
  return word;
}

WordPair wordPairAt(ByteSpan bytes, std::size_t at) {
  return {wordAt(bytes, at), wordAt(bytes, at + 4)};
}

void addToLogChecksum(WordPair& sum, ByteSpan bytes, bool is_big_endian) {
  for (std::size_t at = 0; at < bytes.size(); at += 8) {
    sum[0] += wordAt(bytes, at, is_big_endian) + sum[1];
    sum[1] += wordAt(bytes, at + 4, is_big_endian) + sum[0];
  }
}

os::File openIfPresent(const std::string& path) {
  return std::filesystem::exists(os::systemPath(path)) ? os::openToRead(path) : os::File();
}

std::uint64_t lengthOfFile(const std::string& path) {
  const std::filesystem::path file = os::systemPath(path);
  return std::filesystem::exists(file) ? std::filesystem::file_size(file) : 0;
}

std::vector<std::uint8_t> readOrZeros(const os::File& file, std::uint64_t at, std::size_t size) {
  std::vector<std::uint8_t> bytes(size);
  if (!os::readAt(file, at, bytes)) bytes.assign(size, 0);
  return bytes;
}

}  // namespace

void copyReadable(const std::string& from, const std::string& to) {
  const os::File source = openIfPresent(from);
  const os::File target = os::openToWrite(to);
  const std::uint64_t size = lengthOfFile(from);
  for (std::uint64_t at = 0; at < size; at += kSectorBytes) {
    os::writeAt(target, at,
                readOrZeros(source, at, std::min<std::uint64_t>(kSectorBytes, size - at)));
  }
}

DatabaseCopy::DatabaseCopy(const std::string& original, const std::string& path,
                           const std::string& model)
    : file_(os::openToWrite(path)), log_(openIfPresent(original + kLogSuffix)) {
  copyReadable(original, path);
  // The first page holds only the header and the list of tables, which are the same in every
  // database. With no page count in it, SQLite goes by the size of the file.
  const os::File intact = openIfPresent(model);
  first_page_ = readOrZeros(intact, 0, wordAt(readOrZeros(intact, kPageSizeAt, 4), 0) >> 16U);
  std::fill_n(first_page_.begin() + kPageCountAt, 4, 0);
  const std::uint64_t log_bytes = lengthOfFile(original + kLogSuffix);
  if (log_bytes > kLogHeaderBytes)
    frame_count_ = (log_bytes - kLogHeaderBytes) / (kFrameHeaderBytes + first_page_.size());
}

DatabaseCopy::Bytes DatabaseCopy::frameAt(std::uint64_t index) const {
  const std::size_t size = kFrameHeaderBytes + first_page_.size();
  return readOrZeros(log_, kLogHeaderBytes + index * size, size);
}

void DatabaseCopy::applyIntactLog() {
  const Bytes header = readOrZeros(log_, 0, kLogHeaderBytes);
  const bool is_big_endian = (wordAt(header, 0) & 1U) != 0;
  WordPair sum = wordPairAt(header, kLogChecksumAt);
  std::vector<std::uint64_t> frames;
  for (std::uint64_t index = 0; index < frame_count_; ++index) {
    const Bytes frame = frameAt(index);
    addToLogChecksum(sum, ByteSpan(frame).first(kFrameSaltAt), is_big_endian);
    addToLogChecksum(sum, ByteSpan(frame).subspan(kFrameHeaderBytes), is_big_endian);
    if (sum != wordPairAt(frame, kFrameChecksumAt) ||
        wordPairAt(frame, kFrameSaltAt) != wordPairAt(header, kLogSaltAt))
      break;
    frames.push_back(index);
  }
  apply(frames);
}

// The log is reused, and only its salt tells the present frames from older ones. The header and the
// first two frames vote on it, and either half of it will do.
void DatabaseCopy::applyWholeLog() {
  WordPair salt = wordPairAt(frameAt(0), kFrameSaltAt);
  if (salt == WordPair{} || salt != wordPairAt(frameAt(1), kFrameSaltAt))
    salt = wordPairAt(readOrZeros(log_, 0, kLogHeaderBytes), kLogSaltAt);
  if (salt == WordPair{}) salt = wordPairAt(frameAt(1), kFrameSaltAt);
  std::vector<std::uint64_t> frames;
  for (std::uint64_t index = 0; index < frame_count_; ++index) {
    const WordPair own = wordPairAt(frameAt(index), kFrameSaltAt);
    if (own[0] == salt[0] || own[1] == salt[1]) frames.push_back(index);
  }
  apply(frames);
}

void DatabaseCopy::apply(const std::vector<std::uint64_t>& frames) {
  // Backwards, since a frame counts only if a commit follows it. That commit also bounds a page
  // number, which may itself be damaged.
  std::vector<std::uint64_t> committed;
  std::uint32_t pages = 0;
  for (auto index = frames.rbegin(); index != frames.rend(); ++index) {
    const Bytes frame = frameAt(*index);
    pages = std::max(pages, wordAt(frame, kPagesAfterCommitAt));
    if (wordAt(frame, 0) > 1 && wordAt(frame, 0) <= pages) committed.push_back(*index);
  }
  for (auto index = committed.rbegin(); index != committed.rend(); ++index) {
    const Bytes frame = frameAt(*index);
    os::writeAt(file_, (wordAt(frame, 0) - 1) * first_page_.size(),
                ByteSpan(frame).subspan(kFrameHeaderBytes));
  }
  os::writeAt(file_, 0, first_page_);
}

}  // namespace headrace
