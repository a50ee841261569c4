// What the files for Windows share. Only this folder includes it.
#pragma once

#include <winsock2.h>

#include <memory>
#include <span>
#include <string>
#include <system_error>
#include <utility>

#include "os/file.h"
#include "os/socket.h"

namespace headrace::os {

// Winsock's numbers are among these too.
inline std::system_error systemError(const std::string& action, DWORD number = GetLastError()) {
  return {static_cast<int>(number), std::system_category(), action};
}

// Empty for the two values with which calls fail.
inline File fileOf(HANDLE handle) { return handle ? File(HandleToLong(handle)) : File(); }
// Of a File or a Socket.
template <typename Owner>
HANDLE handleOf(const Owner& owner) {
  return LongToHandle(owner.get());  // NOLINT(performance-no-int-to-ptr)
}

// Admits this process's user alone to what is made with it, and to all that a folder then holds.
class PrivateAccess {
 public:
  // Throws std::system_error.
  PrivateAccess();
  PrivateAccess(const PrivateAccess&) = delete;
  PrivateAccess& operator=(const PrivateAccess&) = delete;
  ~PrivateAccess() { LocalFree(attributes_.lpSecurityDescriptor); }

  SECURITY_ATTRIBUTES* get() { return &attributes_; }

 private:
  SECURITY_ATTRIBUTES attributes_{sizeof attributes_, nullptr, FALSE};
};

// These two throw std::system_error.
Socket listenOnLoopback();
// The first never blocks, and the second is for overlapped calls.
std::pair<Socket, Socket> openSocketPair();

inline pollfd pollEntry(int descriptor, short events) {
  return {static_cast<SOCKET>(descriptor), events, 0};
}
// An interruption is no failure.
std::error_code pollAll(std::span<pollfd> entries, int timeout_ms);

}  // namespace headrace::os
