#pragma once

#include <poll.h>

#include <array>
#include <cstdint>
#include <list>
#include <string>
#include <unordered_set>
#include <vector>
#include <zmq.hpp>

#include "link/access.h"
#include "link/network.h"
#include "net/ipc_path.h"
#include "protocol/link_manager.h"

namespace headrace {

struct ListenConfig {
  // tcp:// with a numeric host, or ipc:// with an absolute path.
  std::vector<std::string> addresses;
  mode_t ipc_mode = 0600;
  // The data directory, or empty. A socket in it must not wait for a lock that its broker holds.
  std::string locked_folder;
  // 32 bytes. With one, only the keys of `clients` are admitted.
  std::string secret_key;
  std::vector<Access> clients;
};

// A listener could not be opened.
class ListenError : public std::system_error {
 public:
  ListenError(std::string failed_address, int number)
      : std::system_error(number, std::generic_category()), address(std::move(failed_address)) {}

  std::string address;
};

// The sockets: a ROUTER for the clients, its monitor, and the handler that admits connections.
class Router final : public Network {
 public:
  Router(ListenConfig config, std::uint32_t max_message_bytes);
  ~Router() override;

  const std::vector<std::string>& endpoints() const { return endpoints_; }
  // These signal a change and not a level: sleep on them only while `hasInput` is false.
  const std::array<pollfd, 3>& descriptors() const { return descriptors_; }
  bool hasInput();
  // Reads a bounded amount. `housekeeping` says that the monitor or the handler was signalled.
  void read(LinkManager& link_manager, bool housekeeping);

  bool send(std::string_view route, const Frame& frame) override;
  bool isRemote() const override { return true; }

 private:
  void listen(const std::string& address);
  bool readFrame(LinkManager& link_manager, std::size_t& bytes);
  const Access* accessOf(zmq::message_t& frame) const;
  void admitConnections(Counters& counters);
  void readMonitor(LinkManager& link_manager);

  const ListenConfig config_;
  const Access open_access_;
  zmq::context_t context_;
  zmq::socket_t zap_handler_;
  zmq::socket_t monitor_;
  zmq::socket_t router_;
  // After the socket, so that a path is removed while it is live and no other broker can take it.
  std::list<IpcPath> ipc_paths_;
  // The descriptors of the connections that have sent a frame.
  std::unordered_set<int> with_frames_;
  std::array<pollfd, 3> descriptors_{};
  std::vector<std::string> endpoints_;
};

}  // namespace headrace
