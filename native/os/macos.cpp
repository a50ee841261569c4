// What macOS does its own way, as do the BSDs. The files named posix have the rest.
#include <fcntl.h>
#include <unistd.h>

#include "os/file.h"
#include "os/posix.h"
#include "os/process.h"

namespace headrace::os {

int acceptSocket(int listener, sockaddr* address, socklen_t* size) {
  const int accepted = ::accept(listener, address, size);
  if (accepted < 0) return accepted;
  configureDescriptor(accepted);
#ifdef SO_NOSIGPIPE
  const int on = 1;
  setsockopt(accepted, SOL_SOCKET, SO_NOSIGPIPE, &on, sizeof on);
#endif
  return accepted;
}

ssize_t sendMessage(int socket, const msghdr& message) {
  const ssize_t count = sendmsg(socket, &message, 0);
  // The kernel's buffers are short for now, and the connection is sound.
  if (count < 0 && errno == ENOBUFS) errno = EAGAIN;
  return count;
}

// `fsync` leaves the data in the drive's cache. It is the best that some network file systems have.
int syncFully(int file) {
#ifdef F_FULLFSYNC
  if (fcntl(file, F_FULLFSYNC) == 0) return 0;
  if (errno != ENOTSUP && errno != ENOTTY && errno != EINVAL && errno != ENODEV) return -1;
#endif
  return fsync(file);
}

bool allocate(const File& /*file*/, std::uint64_t /*size*/, std::uint64_t /*end*/) { return false; }

std::optional<FileId> idOf(const std::string& path) { return idFromStat(path); }

void setBufferBytes(int socket, int bytes) {
  for (const int option : {SO_SNDBUF, SO_RCVBUF})
    setsockopt(socket, SOL_SOCKET, option, &bytes, sizeof bytes);
}

std::string redirectSharedAccept() { return {}; }

void trimHeap() {}

}  // namespace headrace::os
