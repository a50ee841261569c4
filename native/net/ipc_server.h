#pragma once

#include <cstddef>
#include <cstdint>
#include <list>
#include <string>
#include <string_view>
#include <unordered_map>

#include "core/containers/list.h"
#include "link/network.h"
#include "net/ipc_connection.h"
#include "net/listening.h"
#include "net/path_keeper.h"
#include "os/ipc_listener.h"
#include "os/poller.h"
#include "protocol/link_manager.h"

namespace headrace {

// Serves ipc listeners without keys on the broker's own thread, which saves the two wake-ups of
// libzmq's I/O thread. To a peer it is a ROUTER.
class IpcServer {
 public:
  // Frames are said to come from `network`, with `access`.
  IpcServer(const ListenConfig& config, std::size_t max_frame_bytes, os::Poller& poller,
            Network& network, const Access& access);
  IpcServer(const IpcServer&) = delete;
  IpcServer& operator=(const IpcServer&) = delete;
  // Goes on writing for `kLingerMs` at most.
  ~IpcServer();

  // Throws std::system_error.
  void listen(const std::string& address, PathKeeper& keeper);
  // Ignores a descriptor that is not its own.
  void notice(const os::Poller::Event& event);
  // Reads a bounded amount.
  void read(LinkManager& link_manager);
  // When `read` has work to do even without an event.
  Millis nextDeadline() const;
  bool send(std::string_view route, const Frame& frame);

 private:
  struct Listener {
    Listener(const std::string& path, const ListenConfig& config)
        : ipc(path, config.ipc, os::IpcListener::Acceptor::Broker) {}

    int descriptor() const { return ipc.descriptor(); }

    os::IpcListener ipc;
    bool is_readable = false;
    // Unless this is `kNever`, it is out of the poller until then.
    Millis paused_until = kNever;
  };

  struct Intake {
    int frames = 0;
    std::size_t bytes = 0;

    bool isFull() const { return frames >= kFramesPerTurn || bytes >= kBytesPerTurn; }
  };

  void restorePath(Listener& listener);
  void accept(Listener& listener, Millis now);
  bool readFrom(IpcConnection& connection, LinkManager& link_manager, Intake& intake);
  void handle(IpcConnection& connection, const zmtp::Input& input, LinkManager& link_manager);
  void close(IpcConnection& connection, LinkManager& link_manager);
  void linger();

  const ListenConfig& config_;
  const std::size_t max_frame_bytes_;
  os::Poller& poller_;
  Network& network_;
  const Access& access_;
  zmtp::SpareBuffers spare_buffers_;
  // Before the connections, which must close first.
  std::list<Listener> listeners_;
  // By descriptor.
  std::unordered_map<int, IpcConnection> connections_;
  // Those that may have input, in the order of their turns.
  List<IpcConnection, &IpcConnection::in_read_queue> read_queue_;
  // Oldest first.
  List<IpcConnection, &IpcConnection::in_handshakes> handshakes_;
  std::uint64_t last_serial_ = 0;
};

}  // namespace headrace
