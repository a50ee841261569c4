#pragma once

#include <cstddef>
#include <list>
#include <string>
#include <unordered_set>
#include <zmq.hpp>

#include "link/access.h"
#include "link/network.h"
#include "net/listening.h"
#include "net/path_keeper.h"
#include "os/ipc_listener.h"
#include "os/poller.h"
#include "protocol/link_manager.h"

namespace headrace {

// libzmq's sockets, for keys and for TCP beyond loopback: a ROUTER for the clients, its monitor,
// and the handler that admits connections.
class Router {
 public:
  // Frames are said to come from `network`, and without keys to have `open_access`.
  Router(const ListenConfig& config, std::size_t max_frame_bytes, os::Poller& poller,
         Network& network, const Access& open_access);
  Router(const Router&) = delete;
  Router& operator=(const Router&) = delete;
  ~Router();

  // Returns the endpoint. Throws zmq::error_t or std::system_error.
  std::string listen(const std::string& address, PathKeeper& keeper);
  // Ignores a descriptor that is not its own.
  void notice(int descriptor);
  // libzmq's descriptors signal a change and not a level: sleep only while this is false.
  bool hasInput();
  // Reads a bounded amount.
  void read(LinkManager& link_manager);
  bool send(std::string_view route, const Frame& frame);

 private:
  void acceptFrom(os::IpcListener& listener);
  bool readFrame(LinkManager& link_manager, std::size_t& bytes);
  const Access* accessOf(zmq::message_t& frame) const;
  void admitConnections(Counters& counters);
  void readMonitor(LinkManager& link_manager);

  const ListenConfig& config_;
  Network& network_;
  const Access& open_access_;
  zmq::context_t context_;
  zmq::socket_t zap_handler_;
  zmq::socket_t monitor_;
  zmq::socket_t router_;
  // After the socket, so that a path is removed while it is live and no other broker can take it.
  std::list<os::IpcListener> ipc_listeners_;
  // The descriptors of the connections that have sent a frame.
  std::unordered_set<int> with_frames_;
  const int router_descriptor_;
  const int monitor_descriptor_;
  const int zap_descriptor_;
  // Asking libzmq costs system calls, so a socket is left alone unless it was signalled or used. It
  // signals nothing until it has been read once.
  bool may_have_frames_ = true;
  bool may_have_housekeeping_ = true;
  // Of the frame that is being read.
  std::string route_;
};

}  // namespace headrace
