#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "core/containers/list.h"
#include "core/containers/timers.h"
#include "core/model/client_sink.h"
#include "core/values/counters.h"
#include "core/values/keys.h"
#include "core/values/lanes.h"

namespace headrace {

struct Client;
struct Lane;

// What a message counts for in a client's outbox, beyond its body.
inline constexpr std::uint64_t kOutboxOverheadBytes = 16;

struct SendOptions {
  // 0 means the rule's.
  Millis ttl_ms = 0;
  bool wait = false;
  // A lower limit than the rule's, for a send that does not wait. 0 means none.
  std::uint32_t capacity = 0;
  Millis delay_ms = 0;
  // None, or one for each message that is left.
  Keys keys = {};
  // Unless it is 0, the one message replaces those with its key. It rises with each of a client's.
  std::uint64_t replacement = 0;
  // For how long the client may repeat a replacement.
  Millis repeat_ms = 0;
  // Makes its messages dead letters. Such a send does not wait, so this need not outlast the call.
  const Failure* failure = nullptr;
  LaneChoice lane = {};
};

// How far a send has come.
struct SendProgress {
  // How many of its messages are taken or refused.
  std::uint32_t done = 0;
  // Some wait for a commit, and so must all that the sender is told from then on.
  bool is_deferred = false;
  // The indexes of those that were duplicates when the send began to wait, in their order. They
  // stay so, though their keys may be free by their turn.
  std::vector<std::uint32_t> duplicates;
};

// The part of a send that found its channel or its lane full.
struct BlockedSend : Timer {
  BlockedSend(Counters& counters, Client& sender, Channel& target, const Messages& messages,
              const SendOptions& own_options)
      : Timer(TimerKind::BlockedSend),
        client(sender),
        channel(target),
        keys(std::string(own_options.keys.first).append(own_options.keys.later)),
        lane_name(own_options.lane.name),
        options(own_options),
        lengths(messages.lengths.begin(), messages.lengths.end()),
        bodies(messages.bodies.begin(), messages.bodies.end()),
        rest{lengths, bodies},
        charge(counters, sizeof(BlockedSend) + kIndexedBytes + messages.lengths.size_bytes() +
                             messages.bytes() + keys.size() + lane_name.size()) {
    const std::size_t first_size = own_options.keys.first.size();
    options.keys = {std::string_view(keys).substr(0, first_size),
                    std::string_view(keys).substr(first_size)};
    options.lane.name = lane_name;
  }

  Client& client;
  Channel& channel;
  Hook<BlockedSend> in_channel;
  // Null unless its lane has a capacity.
  Lane* lane = nullptr;
  Hook<BlockedSend> in_lane;
  // It waits for its lane, and so is in its LaneIndex's list and not its channel's.
  bool awaits_lane = false;
  Ticket ticket = 0;
  std::string keys;
  std::string lane_name;
  SendOptions options;
  SendProgress progress;
  std::vector<std::uint32_t> lengths;
  std::vector<std::uint8_t> bodies;
  Messages rest;
  MemoryCharge charge;
};

using BlockedSends = List<BlockedSend, &BlockedSend::in_channel>;

}  // namespace headrace
