#pragma once

#include <cstddef>
#include <cstdint>
#include <list>
#include <memory>
#include <string>
#include <string_view>
#include <unordered_map>

#include "core/containers/list.h"
#include "link/network.h"
#include "net/listening.h"
#include "net/path_keeper.h"
#include "net/zmtp_connection.h"
#include "os/ipc_listener.h"
#include "os/poller.h"
#include "os/tcp.h"
#include "protocol/link_manager.h"

namespace headrace {

// Serves ipc and loopback TCP without keys on the broker's own thread, which saves the two wake-ups
// of libzmq's I/O thread. To a peer it is a ROUTER.
class ZmtpServer {
 public:
  // Frames are said to come from `network`, with `access`.
  ZmtpServer(const ListenConfig& config, std::size_t max_frame_bytes, os::Poller& poller,
             Network& network, const Access& access);
  ZmtpServer(const ZmtpServer&) = delete;
  ZmtpServer& operator=(const ZmtpServer&) = delete;
  // Gives its peers `kLingerMs` to read the rest and hang up.
  ~ZmtpServer();

  // Returns the endpoint. Throws std::system_error.
  std::string listen(const std::string& address, PathKeeper& keeper);
  // Ignores a descriptor that is not its own.
  void notice(const os::Poller::Event& event);
  // Reads a bounded amount.
  void read(LinkManager& link_manager);
  // When `read` has work to do even without an event.
  Millis nextDeadline() const;
  bool send(std::string_view route, const Frame& frame);

 private:
  struct Listener {
    int descriptor() const { return ipc ? ipc->descriptor() : tcp.get(); }
    os::Socket accept() { return ipc ? ipc->accept() : os::acceptTcp(tcp); }

    // It has one of these two.
    std::unique_ptr<os::IpcListener> ipc;
    os::Socket tcp;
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
  bool readFrom(ZmtpConnection& connection, LinkManager& link_manager, Intake& intake);
  void handle(ZmtpConnection& connection, const zmtp::Input& input, LinkManager& link_manager);
  void close(ZmtpConnection& connection, LinkManager& link_manager);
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
  std::unordered_map<int, ZmtpConnection> connections_;
  // Those that may have input, in the order of their turns.
  List<ZmtpConnection, &ZmtpConnection::in_read_queue> read_queue_;
  // Oldest first.
  List<ZmtpConnection, &ZmtpConnection::in_handshakes> handshakes_;
  std::uint64_t last_serial_ = 0;
};

}  // namespace headrace
