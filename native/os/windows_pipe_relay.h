#pragma once

#include <array>
#include <deque>
#include <list>
#include <mutex>
#include <string>
#include <thread>

#include "os/win32.h"

namespace headrace::os {

// Serves a named pipe that admits this user alone. A pipe cannot be polled, so a thread copies each
// connection to and from a socket, whose other end the broker accepts.
class PipeRelay {
 public:
  // Throws std::system_error.
  explicit PipeRelay(std::wstring name);
  PipeRelay(const PipeRelay&) = delete;
  PipeRelay& operator=(const PipeRelay&) = delete;
  // Goes on for a moment with what the broker has written.
  ~PipeRelay();

  // It is readable while a connection waits.
  int descriptor() const { return arrivals_.reader.get(); }
  // Empty if none waits.
  Socket accept();

 private:
  struct Connection;

  // One direction of a connection, which reads and writes in turn.
  struct Flow : OVERLAPPED {
    enum class Step : std::uint8_t { Idle, Connecting, Reading, Writing };

    Step step = Step::Idle;
    DWORD size = 0;
    DWORD written = 0;
    std::array<char, 64 * 1024> buffer;
  };

  struct Connection {
    std::list<Connection>::iterator self;
    // Both are empty once it is closed. It stays until the system has finished with its flows.
    File pipe;
    Socket socket;
    Flow to_broker{};
    Flow to_client{};
  };

  void run();
  void awaitClient(DWORD open_flags);
  void refill();
  void admit(Connection& connection);
  void advance(Connection& connection, Flow& flow, bool succeeded, DWORD count);
  void start(Connection& connection, Flow& flow, Flow::Step step);
  void close(Connection& connection);

  const std::wstring name_;
  PrivateAccess access_;
  const File port_;
  const WakePipe arrivals_;
  std::mutex mutex_;
  // `arrivals_` holds a byte while there are any.
  std::deque<Socket> waiting_;
  // The rest is the thread's own.
  std::list<Connection> connections_;
  int free_instances_ = 0;
  bool is_stopping_ = false;
  std::thread thread_;
};

}  // namespace headrace::os
