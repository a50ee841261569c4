// Connected sockets that never block.
#pragma once

#include <cstddef>
#include <cstdint>
#include <limits>
#include <span>

#include "os/handle.h"

namespace headrace::os {

void closeSocket(int socket);
using Socket = Handle<closeSocket>;

// Each system cuts this down to its own limit.
inline constexpr int kMaxBacklog = std::numeric_limits<int>::max();
inline constexpr std::size_t kMaxPiecesPerSend = 128;
inline constexpr std::ptrdiff_t kEnded = -1;

// Not a span, so that an array of them costs nothing to make.
struct Piece {
  const char* data;
  std::size_t size;
};

// Both return how many bytes they moved, which may be none, or `kEnded`.
std::ptrdiff_t receiveFrom(int socket, std::span<std::uint8_t> space);
std::ptrdiff_t sendTo(int socket, std::span<const Piece> pieces);
// The peer reads the end after all that was sent, and may still send.
void finishSending(int socket);
// What the peer has already sent can still be read, and then the end, except on Windows.
void shutDown(int socket);

// What one thread wakes another's Poller with. It carries bytes that mean nothing.
struct WakePipe {
  Socket reader;
  Socket writer;
};
// Throws std::system_error.
WakePipe openWakePipe();
void writeByte(const WakePipe& pipe);
void readByte(const WakePipe& pipe);

}  // namespace headrace::os
