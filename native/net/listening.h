#pragma once

#include <cstddef>
#include <string>
#include <string_view>
#include <system_error>
#include <utility>
#include <vector>

#include "core/values/config.h"
#include "link/access.h"
#include "os/ipc_listener.h"

namespace headrace {

// Beyond what a link can have unconfirmed while it is still delivered to.
inline constexpr int kSendLimitFrames = 65'536;
// How long a closing broker goes on writing.
inline constexpr int kLingerMs = 100;
// A turn takes in about this much from each kind of socket before it dispatches and sends.
inline constexpr int kFramesPerTurn = 64;
inline constexpr std::size_t kBytesPerTurn = std::size_t{512} * kKiB;

inline constexpr std::string_view kIpcScheme = "ipc://";
inline constexpr const char* kMultipartReason = "a message has more than one part";

// A route's first byte says who serves its connection. Peers choose libzmq's routing ids, and must
// not be able to name a connection of the other kind.
inline constexpr char kRouterRoute = 'r';
inline constexpr char kZmtpRoute = 'z';

struct ListenConfig {
  // tcp:// with a numeric host, or ipc:// with an absolute path.
  std::vector<std::string> addresses;
  // The tcp:// ones that need no libzmq unless there are keys.
  std::vector<std::string> loopback_addresses;
  os::IpcOptions ipc;
  // 32 bytes. With one, only the keys of `clients` are admitted.
  std::string secret_key;
  std::vector<Access> clients;
  // A connection is closed if its ZMTP handshake takes longer.
  int handshake_ms = 30'000;
};

// A listener could not be opened.
class ListenError : public std::system_error {
 public:
  ListenError(std::string failed_address, std::error_code cause)
      : std::system_error(cause), address(std::move(failed_address)) {}

  std::string address;
};

}  // namespace headrace
