// TCP listeners that the broker accepts from itself.
#pragma once

#include <cstdint>
#include <string>

#include "os/socket.h"

namespace headrace::os {

struct TcpAddress {
  // Numeric, and without brackets or a zone.
  std::string host;
  std::uint16_t port = 0;

  bool operator==(const TcpAddress&) const = default;
};

// These throw std::system_error.

// It gets a port that a listener has only just left, but never shares one: that is address_in_use.
Socket listenOnTcp(const TcpAddress& address);
TcpAddress addressOf(const Socket& socket);
// Empty if no connection waits. The socket sends without delay, and has TCP's keepalive on.
Socket acceptTcp(const Socket& listener);

// How long a connection is silent before the first keepalive probe.
inline constexpr int kKeepaliveSeconds = 60;

}  // namespace headrace::os
