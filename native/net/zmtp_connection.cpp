#include "net/zmtp_connection.h"

#include <array>
#include <cstring>
#include <utility>

#include "net/listening.h"

namespace headrace {
namespace {

// With the largest frame, more than a link may have unconfirmed.
constexpr std::uint64_t kSendLimitBytes = std::uint64_t{320} * kMiB;
constexpr std::size_t kDiscardBytes = std::size_t{16} * kKiB;

}  // namespace

ZmtpConnection::ZmtpConnection(os::Socket socket, std::uint64_t serial, os::Poller& poller,
                               zmtp::SpareBuffers& spares, std::size_t max_frame_bytes)
    : socket_(std::move(socket)),
      poller_(poller),
      max_output_bytes_(kSendLimitBytes + max_frame_bytes),
      route_(1, kZmtpRoute),
      reader_(spares, max_frame_bytes) {
  const int number = descriptor();
  route_.append(reinterpret_cast<const char*>(&number), sizeof number);
  route_.append(reinterpret_cast<const char*>(&serial), sizeof serial);
  poller_.add(number);
}

int ZmtpConnection::descriptorOf(std::string_view route) {
  int number = 0;
  std::memcpy(&number, route.data() + 1, sizeof number);
  return number;
}

zmtp::Input ZmtpConnection::next() {
  using Kind = zmtp::Input::Kind;
  zmtp::Input input = reader_.next();
  if (input.kind == Kind::Incomplete && is_readable_) {
    if (!fill()) return {Kind::Invalid};
    input = reader_.next();
  }
  needs_bytes_ = input.kind == Kind::Incomplete;
  return input;
}

// Returns false if the connection has ended.
bool ZmtpConnection::fill() {
  const std::span<std::uint8_t> space = reader_.space();
  if (space.empty()) return false;
  const std::ptrdiff_t count = os::receiveFrom(descriptor(), space);
  // A short read has emptied the socket, so no call is spent on finding that out.
  is_readable_ = count == std::ssize(space) || is_shut_down_;
  // After a shutdown, running out of input is the end. Windows would wait for the peer to close.
  if (count <= 0) return count != os::kEnded && !is_shut_down_;
  reader_.filled(static_cast<std::size_t>(count));
  return true;
}

void ZmtpConnection::send(std::string header, Frame frame) {
  if (is_shut_down_) return;
  if (output_.frames() >= kSendLimitFrames || output_.bytes() >= max_output_bytes_) {
    return shutDown();
  }
  output_.push(std::move(header), std::move(frame));
  if (!awaits_room_) flush();
}

void ZmtpConnection::flush() {
  if (!output_.writeTo(descriptor())) return shutDown();
  watchOutput();
  if (is_finishing_ && output_.empty()) os::finishSending(descriptor());
}

void ZmtpConnection::finishSending() {
  is_finishing_ = true;
  flush();
}

bool ZmtpConnection::discardInput() {
  std::array<std::uint8_t, kDiscardBytes> space;
  return os::receiveFrom(descriptor(), space) != os::kEnded;
}

// What the peer has already sent is still read, and the end of it closes the connection. So a
// client that writes and exits loses nothing.
void ZmtpConnection::shutDown() {
  os::shutDown(descriptor());
  is_shut_down_ = true;
  output_ = {};
  watchOutput();
}

void ZmtpConnection::watchOutput() {
  const bool needs_room = !output_.empty();
  if (awaits_room_ == needs_room) return;
  awaits_room_ = needs_room;
  poller_.watchOutput(descriptor(), awaits_room_);
}

}  // namespace headrace
