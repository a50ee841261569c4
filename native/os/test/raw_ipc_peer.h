#pragma once

#include <sys/un.h>

#include <chrono>
#include <string>

#include "os/posix.h"
#include "os/socket.h"

namespace headrace::test {

// A connection to a Unix socket, which sends nothing.
class RawIpcPeer {
 public:
  RawIpcPeer(const std::string& path, std::chrono::seconds patience)
      : socket_(os::checked(socket(AF_UNIX, SOCK_STREAM, 0), "open a socket")) {
    sockaddr_un address{};
    address.sun_family = AF_UNIX;
    path.copy(address.sun_path, sizeof address.sun_path - 1);
    const timeval limit{patience.count(), 0};
    setsockopt(socket_.get(), SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit);
    os::checked(connect(socket_.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address),
                "connect");
  }

  // Waits for this many bytes, and gives fewer at the end. Throws once its patience runs out.
  std::string read(std::size_t count) {
    std::string bytes(count, '\0');
    const ssize_t got = recv(socket_.get(), bytes.data(), count, MSG_WAITALL);
    bytes.resize(static_cast<std::size_t>(os::checked(static_cast<int>(got), "read")));
    return bytes;
  }

 private:
  os::Socket socket_;
};

}  // namespace headrace::test
