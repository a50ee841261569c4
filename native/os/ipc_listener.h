#pragma once

#include <cstdint>
#include <memory>
#include <string>

#include "os/socket.h"

namespace headrace::os {

struct IpcOptions {
  // Of a Unix socket. Windows always admits the broker's user alone.
  std::uint32_t mode = 0600;
  // The data directory, or empty. A socket in it must not wait for a lock that its broker holds.
  std::string locked_folder;
};

// Listens at a path, which goes when this does. libzmq's own bind would delete whatever is at the
// path, a live broker's socket included, and would leave the socket public.
class IpcListener {
 public:
  enum class Acceptor : std::uint8_t { Broker, Libzmq };

  // Throws std::system_error: address_in_use unless the path is free or a dead listener's.
  IpcListener(const std::string& path, const IpcOptions& options, Acceptor acceptor);
  IpcListener(const IpcListener&) = delete;
  IpcListener& operator=(const IpcListener&) = delete;
  // Close the sockets that it gave first, so that their last bytes arrive.
  ~IpcListener();

  // It is readable while a connection waits.
  int descriptor() const;
  // For the broker. Empty if none waits. Throws std::system_error.
  Socket accept();
  // Frees the path now, so that no more clients find it.
  void removePath();
  // False once its file has been deleted or replaced.
  bool hasPath() const;
  // Makes its file anew, and leaves its connections alone. Returns whether `descriptor` is a new
  // one. Throws as the constructor does, but does not wait for another broker that is starting.
  bool restorePath();

  // libzmq binds this address with `descriptor` as its ZMQ_USE_FD, and owns that from then on.
  std::string libzmqAddress() const;
  void releaseDescriptor();

 private:
  struct State;
  std::unique_ptr<State> state_;
};

// Whether a listener, live or dead, has put this file here.
bool isIpcPath(const std::string& path);

}  // namespace headrace::os
