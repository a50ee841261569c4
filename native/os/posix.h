// What the files for Linux and macOS share. Only this folder includes it.
#pragma once

#include <poll.h>
#include <sys/socket.h>

#include <cerrno>
#include <span>
#include <string>
#include <system_error>

#include "os/file.h"
#include "os/socket.h"

namespace headrace::os {

inline std::system_error systemError(const std::string& action, int number = errno) {
  return {number, std::generic_category(), action};
}

// Passes on the result of a call, and throws if it failed.
inline int checked(int result, const std::string& action) {
  if (result < 0) throw systemError(action);
  return result;
}

// Makes a new descriptor non-blocking, and keeps it from child processes.
void configureDescriptor(int descriptor);
// Both give a configured socket, or throw. The second's is empty if no connection waits.
Socket openSocket(int family, int type);
Socket acceptWaiting(const Socket& listener);

inline pollfd pollEntry(int descriptor, short events) { return {descriptor, events, 0}; }
// An interruption is no failure.
std::error_code pollAll(std::span<pollfd> entries, int timeout_ms);

// `accept`, for libzmq's thread. It never fails with EMFILE.
int guardedAccept(int listener, sockaddr* address, socklen_t* size);

// linux.cpp and macos.cpp each define the rest. The first three return as the system's calls do.

// The new socket is configured, and never raises SIGPIPE in `sendMessage`.
int acceptSocket(int listener, sockaddr* address, socklen_t* size);
ssize_t sendMessage(int socket, const msghdr& message);
int syncFully(int file);
std::optional<FileId> idFromStat(const std::string& path);
// Of a Unix socket that the broker has accepted.
void setBufferBytes(int socket, int bytes);
// Points a shared libzmq at `guardedAccept`, if this system can. Returns why it failed, or nothing.
std::string redirectSharedAccept();

}  // namespace headrace::os
