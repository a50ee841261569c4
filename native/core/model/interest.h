#pragma once

#include <cstdint>
#include <string_view>

namespace headrace {

// The values travel on the wire.
enum class InterestKind : std::uint8_t {
  // A group with members, or a pattern with group queues.
  Group,
  // One responder.
  Service,
  Client,
  // Reported when it is made, and not when it is removed.
  Channel,
};

// Something that other brokers may want to reach has come or gone.
struct Interest {
  InterestKind kind;
  std::string_view name;
  bool present;
  // A client's serial.
  std::uint32_t serial = 0;
  // A client has gone without closing.
  bool died = false;
};

// It must not call back into the core.
class InterestListener {
 public:
  virtual ~InterestListener() = default;
  virtual void changed(const Interest& interest) = 0;
};

}  // namespace headrace
