#pragma once

#include <string>
#include <string_view>

#include "link/access.h"
#include "wire/batch_writer.h"

namespace headrace {

// A way of reaching clients: sockets, the embedded queue, or a simulation.
class Network {
 public:
  virtual ~Network() = default;
  // Never blocks. False means that the connection is gone.
  virtual bool send(std::string_view route, const Frame& frame) = 0;
  // A remote connection can fail unseen. On any other, a silent client is merely busy.
  virtual bool isRemote() const = 0;
};

// Where a frame came from.
struct Origin {
  Network& network;
  // Names the connection within its network. It is no identity.
  std::string_view route;
  const Access& access;
  int descriptor = -1;
};

}  // namespace headrace
