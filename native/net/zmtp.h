// The part of ZeroMQ's wire protocol, ZMTP 3.0 and 3.1, that a ROUTER without keys needs. It has no
// sockets.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <vector>

namespace headrace::zmtp {

std::string greeting();
std::string readyCommand();
std::string pongCommand(std::span<const std::uint8_t> context);
// What goes before a message of one part.
std::string messageHeader(std::size_t size);

using Buffer = std::unique_ptr<std::uint8_t[]>;
// Readers share these, so that an idle connection holds none and a busy one allocates none.
using SpareBuffers = std::vector<Buffer>;

// What a peer sent.
struct Input {
  enum class Kind : std::uint8_t {
    // More bytes are needed.
    Incomplete,
    // The connection must be closed.
    Invalid,
    // Answer it with `readyCommand`.
    Greeting,
    // The handshake is over.
    Ready,
    // Answer it with the `pongCommand` of `bytes`.
    Ping,
    Message,
    // The last part of a message that had several.
    Multipart,
    // An earlier part of such a message, or a command that means nothing to a ROUTER.
    Ignored,
  };

  Kind kind;
  std::span<const std::uint8_t> bytes = {};
};

// Checks one connection's bytes and cuts them into frames. It holds one buffer at most, of 256 KiB
// or the size of a larger frame.
class Reader {
 public:
  Reader(SpareBuffers& spares, std::size_t max_frame_bytes)
      : spares_(spares), max_frame_bytes_(max_frame_bytes) {}

  // Where to put more bytes, once `next` has asked for them. Empty if there is no memory.
  std::span<std::uint8_t> space();
  void filled(std::size_t count) { end_ += count; }
  // Its bytes last until the next `space` or `releaseBuffer`.
  Input next();
  // Gives up the buffer, unless there are bytes left in it.
  void releaseBuffer();

 private:
  enum class Stage : std::uint8_t { Greeting, Handshake, Messages };

  Input readGreeting(std::span<const std::uint8_t> bytes);
  Input readFrame(std::span<const std::uint8_t> bytes);
  Input readCommand(std::span<const std::uint8_t> body);

  SpareBuffers& spares_;
  const std::size_t max_frame_bytes_;
  Buffer buffer_;
  std::size_t capacity_ = 0;
  std::size_t start_ = 0;
  std::size_t end_ = 0;
  // The size, with its header, of the incomplete frame at `start_`, or 0 if that is not known.
  std::size_t awaited_bytes_ = 0;
  Stage stage_ = Stage::Greeting;
  bool is_in_multipart_ = false;
};

}  // namespace headrace::zmtp
