#pragma once

#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>

#include "core/containers/list.h"
#include "core/values/millis.h"
#include "net/send_queue.h"
#include "net/zmtp.h"
#include "os/poller.h"
#include "os/socket.h"

namespace headrace {

// One accepted connection, with what has been read from it and what waits to be written.
class ZmtpConnection {
 public:
  // No other connection may ever have the same `serial`. Throws std::system_error.
  ZmtpConnection(os::Socket socket, std::uint64_t serial, os::Poller& poller,
                 zmtp::SpareBuffers& spares, std::size_t max_frame_bytes);
  ZmtpConnection(const ZmtpConnection&) = delete;
  ZmtpConnection& operator=(const ZmtpConnection&) = delete;
  ~ZmtpConnection() { poller_.remove(socket_.get()); }

  static int descriptorOf(std::string_view route);
  int descriptor() const { return socket_.get(); }
  std::string_view route() const { return route_; }

  void markReadable() { is_readable_ = true; }
  // Reads the socket once at most, and only if it has to. The end of the stream is `Invalid`.
  zmtp::Input next();
  // False if `next` has nothing more until the poller reports the socket.
  bool mayHaveInput() const { return is_readable_ || !needs_bytes_; }
  // Ends the life of the last input's bytes.
  void releaseBuffer() { reader_.releaseBuffer(); }

  // Writes at once if the socket has room. `frame` may be null.
  void send(std::string header, Frame frame = nullptr);
  void flush();

  // For a broker that is closing. The peer reads the end after all that waits to be written.
  void finishSending();
  // Returns false if the connection has ended.
  bool discardInput();

  Hook<ZmtpConnection> in_read_queue;
  Hook<ZmtpConnection> in_handshakes;
  Millis handshake_ends_at = 0;
  bool has_sent_message = false;

 private:
  bool fill();
  void shutDown();
  void watchOutput();

  const os::Socket socket_;
  os::Poller& poller_;
  const std::uint64_t max_output_bytes_;
  std::string route_;
  zmtp::Reader reader_;
  SendQueue output_;
  bool is_readable_ = false;
  bool needs_bytes_ = true;
  bool awaits_room_ = false;
  bool is_finishing_ = false;
  bool is_shut_down_ = false;
};

}  // namespace headrace
