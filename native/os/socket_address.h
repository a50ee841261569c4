// An IP address as every system's calls take it. Only this folder includes it.
#pragma once

#ifdef _WIN32
#include <ws2tcpip.h>
#else
#include <arpa/inet.h>
#include <netinet/in.h>
#include <sys/socket.h>
#endif

#include <array>
#include <system_error>

#include "os/tcp.h"

namespace headrace::os {

class SocketAddress {
 public:
  // For a call to fill in.
  SocketAddress() = default;
  // Throws std::system_error.
  explicit SocketAddress(const TcpAddress& address) {
    if (in_addr host{}; inet_pton(AF_INET, address.host.c_str(), &host) == 1) {
      v4_ = {};
      v4_.sin_family = AF_INET;
      v4_.sin_addr = host;
      v4_.sin_port = htons(address.port);
      size = sizeof v4_;
    } else if (inet_pton(AF_INET6, address.host.c_str(), &v6_.sin6_addr) == 1) {
      v6_.sin6_family = AF_INET6;
      v6_.sin6_port = htons(address.port);
    } else {
      throw std::system_error(std::make_error_code(std::errc::invalid_argument));
    }
  }

  sockaddr* get() { return reinterpret_cast<sockaddr*>(&v6_); }
  int family() const { return v6_.sin6_family; }

  TcpAddress text() const {
    const bool is_v4 = family() == AF_INET;
    std::array<char, INET6_ADDRSTRLEN> host{};
    inet_ntop(family(), is_v4 ? static_cast<const void*>(&v4_.sin_addr) : &v6_.sin6_addr,
              host.data(), host.size());
    return {host.data(), ntohs(is_v4 ? v4_.sin_port : v6_.sin6_port)};
  }

  socklen_t size = sizeof(sockaddr_in6);

 private:
  union {
    sockaddr_in6 v6_{};
    sockaddr_in v4_;
  };
};

}  // namespace headrace::os
