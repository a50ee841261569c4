#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "link/network.h"
#include "net/listening.h"
#include "net/path_keeper.h"
#include "net/router.h"
#include "net/zmtp_server.h"
#include "os/poller.h"
#include "protocol/link_manager.h"

namespace headrace {

// All of a broker's listeners and connections. They are one network, so a link that was made at one
// address can resume at another.
class Sockets final : public Network {
 public:
  // Throws ListenError or std::system_error.
  Sockets(ListenConfig config, std::uint32_t max_message_bytes, os::Poller& poller);

  const std::vector<std::string>& endpoints() const { return endpoints_; }
  // Why libzmq's listeners are not guarded against a lack of descriptors, or nothing.
  const std::string& acceptGuardFailure() const { return accept_guard_failure_; }

  void notice(const os::Poller::Event& event);
  // Reads a bounded amount.
  void read(LinkManager& link_manager);
  // When `read` has work to do even without an event. Ask before each sleep.
  Millis nextDeadline();
  // Listens again where an ipc address has lost its file. Call it in each turn.
  std::vector<PathNews> keepPaths(Millis now) { return path_keeper_.check(now); }

  bool send(std::string_view route, const Frame& frame) override;
  bool isRemote() const override { return true; }

 private:
  bool needsRouter(const std::string& address) const;
  std::string listen(const std::string& address);

  const ListenConfig config_;
  const Access open_access_;
  // Only if some address needs it, since libzmq starts threads.
  std::optional<Router> router_;
  ZmtpServer zmtp_server_;
  PathKeeper path_keeper_;
  std::vector<std::string> endpoints_;
  std::string accept_guard_failure_;
};

}  // namespace headrace
