#include "os/win32.h"
// These need what winsock2.h defines.
#include <mstcpip.h>

#include "os/socket_address.h"
#include "os/tcp.h"

namespace headrace::os {
namespace {

void checkSocketCall(int result, const char* action) {
  if (result != SOCKET_ERROR) return;
  if (WSAGetLastError() == WSAEADDRINUSE)
    throw std::system_error(make_error_code(std::errc::address_in_use), action);
  throw systemError(action);
}

Socket openTcpSocket(int family) {
  // Never cleaned up, since the addon stays loaded.
  static const int started = [] {
    WSADATA data;
    return WSAStartup(MAKEWORD(2, 2), &data);
  }();
  if (started != 0) throw systemError("start Winsock", started);
  Socket opened(static_cast<int>(WSASocketW(family, SOCK_STREAM, 0, nullptr, 0,
                                            WSA_FLAG_OVERLAPPED | WSA_FLAG_NO_HANDLE_INHERIT)));
  if (!opened) throw systemError("open a socket");
  return opened;
}

void setOption(const Socket& socket, int level, int option, BOOL value) {
  setsockopt(socket.get(), level, option, reinterpret_cast<const char*>(&value), sizeof value);
}

void makeNonBlocking(const Socket& socket) {
  u_long on = 1;
  checkSocketCall(ioctlsocket(socket.get(), static_cast<long>(FIONBIO), &on), "set up a socket");
}

void configureAccepted(const Socket& socket) {
  SetHandleInformation(handleOf(socket), HANDLE_FLAG_INHERIT, 0);
  setOption(socket, IPPROTO_TCP, TCP_NODELAY, TRUE);
  makeNonBlocking(socket);
}

Socket blockingListener(const TcpAddress& address) {
  SocketAddress local(address);
  Socket listener = openTcpSocket(local.family());
  // SO_REUSEADDR would here let another program bind the port too.
  setOption(listener, SOL_SOCKET, SO_EXCLUSIVEADDRUSE, TRUE);
  // An IPv4-mapped address needs it.
  if (local.family() == AF_INET6) setOption(listener, IPPROTO_IPV6, IPV6_V6ONLY, FALSE);
  checkSocketCall(bind(listener.get(), local.get(), local.size), "bind");
  checkSocketCall(listen(listener.get(), kMaxBacklog), "listen");
  return listener;
}

}  // namespace

Socket listenOnTcp(const TcpAddress& address) {
  Socket listener = blockingListener(address);
  makeNonBlocking(listener);
  return listener;
}

TcpAddress addressOf(const Socket& socket) {
  SocketAddress local;
  checkSocketCall(getsockname(socket.get(), local.get(), &local.size), "read a socket's address");
  return local.text();
}

Socket acceptTcp(const Socket& listener) {
  Socket accepted(static_cast<int>(::accept(listener.get(), nullptr, nullptr)));
  if (!accepted) {
    if (WSAGetLastError() == WSAEWOULDBLOCK || WSAGetLastError() == WSAECONNRESET) return {};
    throw systemError("accept");
  }
  configureAccepted(accepted);
  tcp_keepalive keepalive{
      .onoff = 1, .keepalivetime = kKeepaliveSeconds * 1000, .keepaliveinterval = 1000};
  DWORD size = 0;
  WSAIoctl(accepted.get(), SIO_KEEPALIVE_VALS, &keepalive, sizeof keepalive, nullptr, 0, &size,
           nullptr, nullptr);
  return accepted;
}

Socket listenOnLoopback() { return blockingListener({"127.0.0.1", 0}); }

std::pair<Socket, Socket> openSocketPair() {
  const Socket listener = listenOnLoopback();
  SocketAddress target(addressOf(listener));
  Socket second = openTcpSocket(AF_INET);
  checkSocketCall(connect(second.get(), target.get(), target.size), "connect");
  setOption(second, IPPROTO_TCP, TCP_NODELAY, TRUE);
  for (const TcpAddress own = addressOf(second);;) {
    SocketAddress peer;
    Socket first(static_cast<int>(::accept(listener.get(), peer.get(), &peer.size)));
    if (!first) throw systemError("accept");
    // Any program may have connected in that moment.
    if (peer.text() != own) continue;
    configureAccepted(first);
    return {std::move(first), std::move(second)};
  }
}

}  // namespace headrace::os
