#include <netinet/tcp.h>

#include "os/posix.h"
#include "os/socket_address.h"
#include "os/tcp.h"

namespace headrace::os {
namespace {

#ifdef TCP_KEEPIDLE
constexpr int kKeepaliveOption = TCP_KEEPIDLE;
#else
constexpr int kKeepaliveOption = TCP_KEEPALIVE;
#endif

// It fails on a connection that was reset, which the first read then tells.
void setOption(const Socket& socket, int level, int option, int value) {
  setsockopt(socket.get(), level, option, &value, sizeof value);
}

}  // namespace

Socket listenOnTcp(const TcpAddress& address) {
  SocketAddress local(address);
  Socket listener = openSocket(local.family(), SOCK_STREAM);
  setOption(listener, SOL_SOCKET, SO_REUSEADDR, 1);
  // An IPv4-mapped address needs it.
  if (local.family() == AF_INET6) setOption(listener, IPPROTO_IPV6, IPV6_V6ONLY, 0);
  checked(bind(listener.get(), local.get(), local.size), "bind");
  checked(listen(listener.get(), kMaxBacklog), "listen");
  return listener;
}

TcpAddress addressOf(const Socket& socket) {
  SocketAddress local;
  checked(getsockname(socket.get(), local.get(), &local.size), "read a socket's address");
  return local.text();
}

Socket acceptTcp(const Socket& listener) {
  Socket accepted = acceptWaiting(listener);
  if (!accepted) return accepted;
  setOption(accepted, IPPROTO_TCP, TCP_NODELAY, 1);
  setOption(accepted, SOL_SOCKET, SO_KEEPALIVE, 1);
  setOption(accepted, IPPROTO_TCP, kKeepaliveOption, kKeepaliveSeconds);
  return accepted;
}

}  // namespace headrace::os
