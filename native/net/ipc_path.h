#pragma once

#include <sys/types.h>

#include <string>

#include "net/descriptor.h"

namespace headrace {

// A listening Unix socket at a path, which goes when this does. libzmq's own bind would delete
// whatever is at the path, a live broker's socket included, and would leave the socket public.
class IpcPath {
 public:
  // Throws std::system_error; EADDRINUSE unless the path is free or a dead socket.
  IpcPath(std::string path, mode_t mode, const std::string& locked_folder);
  IpcPath(const IpcPath&) = delete;
  IpcPath& operator=(const IpcPath&) = delete;
  ~IpcPath();

  Descriptor& listener() { return listener_; }

 private:
  std::string path_;
  Descriptor listener_;
  ino_t inode_ = 0;
};

}  // namespace headrace
