#pragma once

#include <cstdint>
#include <stdexcept>
#include <string>

namespace headrace {

// The values travel on the wire.
enum class Code : std::uint8_t {
  ChannelFull,
  BrokerFull,
  MessageTooLarge,
  InvalidName,
  SubscriptionRefused,
  NoResponder,
  Timeout,
  Expired,
  OutcomeUnknown,
  Unauthorized,
  ProtocolMismatch,
  Closed,
  InvalidBody,
  Unreachable,
  InvalidOption,
};

// One operation fails and changes nothing; the client carries on.
class Refusal : public std::runtime_error {
 public:
  Refusal(Code code, const std::string& reason) : std::runtime_error(reason), code_(code) {}
  Code code() const { return code_; }

 private:
  Code code_;
};

// The client broke the protocol, and its link ends.
class Violation : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

}  // namespace headrace
