#include "net/zmtp.h"

#include <algorithm>
#include <cstring>
#include <new>
#include <optional>
#include <string_view>
#include <utility>

#include "core/values/config.h"

namespace headrace::zmtp {
namespace {

using namespace std::string_view_literals;
using Bytes = std::span<const std::uint8_t>;
using Kind = Input::Kind;

constexpr std::size_t kGreetingBytes = 64;
constexpr std::size_t kSignatureEndAt = 9;
constexpr std::size_t kVersionAt = 10;
constexpr std::size_t kMechanismAt = 12;
constexpr std::string_view kNullMechanism = "NULL\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0"sv;

constexpr unsigned kMoreFlag = 1;
constexpr unsigned kLongFlag = 2;
constexpr unsigned kCommandFlag = 4;
constexpr std::size_t kShortHeaderBytes = 2;
constexpr std::size_t kLongHeaderBytes = 9;
constexpr std::size_t kPingTtlBytes = 2;
constexpr std::size_t kMaxPingContextBytes = 16;

// A long frame that starts here has an aligned body, which the batch reader need not copy.
constexpr std::size_t kFirstFrameAt = 16 - kLongHeaderBytes;
constexpr std::size_t kBufferBytes = std::size_t{256} * kKiB;
constexpr std::size_t kReadBytes = std::size_t{128} * kKiB;
// From this size on, a copy of a frame costs more than a read of its own.
constexpr std::size_t kLargeFrameBytes = std::size_t{32} * kKiB;
constexpr std::size_t kMaxSpareBuffers = 4;

std::string_view textOf(Bytes bytes) {
  return {reinterpret_cast<const char*>(bytes.data()), bytes.size()};
}

std::uint64_t bigEndian(Bytes bytes) {
  std::uint64_t value = 0;
  for (const std::uint8_t byte : bytes) value = value << 8U | byte;
  return value;
}

// Takes a size of `size_bytes`, and then that many bytes.
std::optional<std::string_view> takeSized(Bytes& rest, std::size_t size_bytes) {
  if (rest.size() < size_bytes) return std::nullopt;
  const std::uint64_t size = bigEndian(rest.first(size_bytes));
  if (size > rest.size() - size_bytes) return std::nullopt;
  const Bytes taken = rest.subspan(size_bytes, size);
  rest = rest.subspan(size_bytes + size);
  return textOf(taken);
}

// As in libzmq, the socket type is checked only if it is given.
bool suitsRouter(Bytes properties) {
  while (!properties.empty()) {
    const auto name = takeSized(properties, 1);
    const auto value = takeSized(properties, 4);
    if (!name || !value) return false;
    if (name == "Socket-Type" && value != "DEALER" && value != "REQ" && value != "ROUTER") {
      return false;
    }
  }
  return true;
}

std::string shortCommand(std::string_view name, std::string_view data) {
  std::string frame{kCommandFlag, static_cast<char>(1 + name.size() + data.size()),
                    static_cast<char>(name.size())};
  return frame.append(name).append(data);
}

}  // namespace

std::string greeting() {
  std::string bytes("\xff\0\0\0\0\0\0\0\x01\x7f\x03\x01NULL"sv);
  bytes.resize(kGreetingBytes);
  return bytes;
}

std::string readyCommand() { return shortCommand("READY", "\x0bSocket-Type\0\0\0\x06ROUTER"sv); }

std::string pongCommand(Bytes context) { return shortCommand("PONG", textOf(context)); }

std::string messageHeader(std::size_t size) {
  const bool is_long = size > UINT8_MAX;
  std::string header(is_long ? kLongHeaderBytes : kShortHeaderBytes, '\0');
  if (is_long) header[0] = kLongFlag;
  for (auto byte = header.rbegin(); size > 0; size >>= 8U) *byte++ = static_cast<char>(size);
  return header;
}

std::span<std::uint8_t> Reader::space() {
  // The read of a large frame ends after the next header, so a stream of them is never moved.
  const std::size_t limit =
      kFirstFrameAt +
      (awaited_bytes_ >= kLargeFrameBytes ? awaited_bytes_ + kLongHeaderBytes : kReadBytes);
  const Bytes held(buffer_.get() + start_, end_ - start_);
  Buffer outgrown;
  if (limit > capacity_) {
    const std::size_t capacity = std::max(limit, kBufferBytes);
    Buffer fresh;
    if (capacity == kBufferBytes && !spares_.empty()) {
      fresh = std::move(spares_.back());
      spares_.pop_back();
    } else {
      fresh.reset(new (std::nothrow) std::uint8_t[capacity]);
      if (!fresh) return {};
    }
    outgrown = std::exchange(buffer_, std::move(fresh));
    capacity_ = capacity;
  }
  std::uint8_t* const first = buffer_.get() + kFirstFrameAt;
  if (!held.empty() && held.data() != first) std::memmove(first, held.data(), held.size());
  start_ = kFirstFrameAt;
  end_ = start_ + held.size();
  return {buffer_.get() + end_, limit - end_};
}

void Reader::releaseBuffer() {
  if (start_ != end_) return;
  if (capacity_ == kBufferBytes && spares_.size() < kMaxSpareBuffers) {
    spares_.push_back(std::move(buffer_));
  }
  buffer_.reset();
  capacity_ = start_ = end_ = 0;
}

Input Reader::next() {
  if (start_ == end_) return {Kind::Incomplete};
  const Bytes bytes(buffer_.get() + start_, end_ - start_);
  return stage_ == Stage::Greeting ? readGreeting(bytes) : readFrame(bytes);
}

// A peer of another protocol, or of an older ZMTP, may never send a whole greeting.
Input Reader::readGreeting(Bytes bytes) {
  if (bytes[0] != 0xff || (bytes.size() > kSignatureEndAt && (bytes[kSignatureEndAt] & 1U) == 0) ||
      (bytes.size() > kVersionAt && bytes[kVersionAt] < 3)) {
    return {Kind::Invalid};
  }
  if (bytes.size() < kGreetingBytes) return {Kind::Incomplete};
  if (!textOf(bytes.subspan(kMechanismAt)).starts_with(kNullMechanism)) return {Kind::Invalid};
  start_ += kGreetingBytes;
  stage_ = Stage::Handshake;
  return {Kind::Greeting};
}

Input Reader::readFrame(Bytes bytes) {
  const unsigned flags = bytes[0];
  const std::size_t header_bytes = (flags & kLongFlag) != 0 ? kLongHeaderBytes : kShortHeaderBytes;
  if (bytes.size() < header_bytes) return {Kind::Incomplete};
  const std::uint64_t size = bigEndian(bytes.subspan(1, header_bytes - 1));
  if (size > max_frame_bytes_) return {Kind::Invalid};
  if (size > bytes.size() - header_bytes) {
    awaited_bytes_ = header_bytes + size;
    return {Kind::Incomplete};
  }
  awaited_bytes_ = 0;
  start_ += header_bytes + size;

  const Bytes body = bytes.subspan(header_bytes, size);
  if ((flags & kCommandFlag) != 0) return readCommand(body);
  if (stage_ != Stage::Messages) return {Kind::Invalid};
  const bool follows_part = std::exchange(is_in_multipart_, (flags & kMoreFlag) != 0);
  if (is_in_multipart_) return {Kind::Ignored, body};
  return {follows_part ? Kind::Multipart : Kind::Message, body};
}

Input Reader::readCommand(Bytes body) {
  const auto name = takeSized(body, 1);
  if (!name) return {Kind::Invalid};
  if (stage_ == Stage::Handshake) {
    if (name != "READY" || !suitsRouter(body)) return {Kind::Invalid};
    stage_ = Stage::Messages;
    return {Kind::Ready, body};
  }
  if (name != "PING") return {Kind::Ignored, body};
  if (body.size() < kPingTtlBytes) return {Kind::Invalid};
  const Bytes context = body.subspan(kPingTtlBytes);
  return {Kind::Ping, context.first(std::min(context.size(), kMaxPingContextBytes))};
}

}  // namespace headrace::zmtp
