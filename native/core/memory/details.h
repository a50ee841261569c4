#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

#include "core/containers/timers.h"
#include "core/values/counters.h"
#include "core/values/millis.h"

// What only some messages carry.
namespace headrace {

// Numbers all that is stored: each message, key and membership. 0 stands for "not stored".
using StoredId = std::uint64_t;

inline constexpr std::size_t kMaxErrorBytes = 1024;

// The values travel on the wire, and are stored.
enum class FailureReason : std::uint8_t { Attempts, Final, Expired, Unreadable };

// Why a message is a dead letter.
struct Failure {
  std::string channel;
  // It failed in a group queue, and `channel` is that queue's pattern.
  bool in_group_queue = false;
  FailureReason reason = FailureReason::Attempts;
  std::string error;
  std::uint32_t deliveries = 0;
  // On the wall clock.
  Millis at = 0;
};

struct Span;

// The lasting identity of a message with a key. It makes further sends with that key duplicates,
// and may outlive the message: its timer is the end of `dedupe_ms`.
struct KeyedMessage : Timer {
  KeyedMessage(Counters& counters, std::string channel_and_key)
      : Timer(TimerKind::KeyedMessage),
        name(std::move(channel_and_key)),
        charge(counters, sizeof(KeyedMessage) + kIndexedBytes + name.size()) {}

  // No channel's name contains the separator.
  static std::string nameOf(std::string_view channel, std::string_view key) {
    return std::string(channel).append("*").append(key);
  }
  std::string_view key() const { return std::string_view(name).substr(name.find('*') + 1); }

  std::string name;
  std::uint32_t slot = 0;
  // Null once the message has left its channel. It holds one message, and so is never split.
  Span* span = nullptr;
  StoredId stored_id = 0;
  MemoryCharge charge;
};

// Spans share it, so a change makes a new one.
struct Details {
  Details(Counters& counters, std::optional<Failure> own_failure, std::string_view error)
      : failure(std::move(own_failure)),
        last_error(error),
        charge(counters, sizeof(Details) + 32 + error.size() +
                             (failure ? failure->channel.size() + failure->error.size() : 0)) {}

  std::optional<Failure> failure;
  // Why its latest attempt failed.
  std::string last_error;
  MemoryCharge charge;
};

}  // namespace headrace
