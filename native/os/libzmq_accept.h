// A static libzmq is compiled with this before each of its files, so that it calls the guard.
#pragma once

#include <sys/socket.h>

namespace headrace::os {
int guardedAccept(int listener, sockaddr* address, socklen_t* size);
}

// libzmq has methods of the same name, so the macro can only rename.
inline int acceptThroughGuard(int listener, sockaddr* address, socklen_t* size) {
  return headrace::os::guardedAccept(listener, address, size);
}
#define accept acceptThroughGuard
