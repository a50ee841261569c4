#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <random>
#include <set>
#include <string>
#include <unordered_map>
#include <utility>
#include <vector>

#include "core/containers/registry.h"
#include "core/memory/chunk_pool.h"
#include "core/memory/key_table.h"
#include "core/model/interest.h"
#include "core/model/lane_table.h"
#include "core/model/model.h"
#include "core/model/recent_sends.h"
#include "core/model/transactions.h"
#include "core/values/names.h"

namespace headrace {

using MembershipKey = std::pair<const Group*, const Channel*>;

struct MembershipHash {
  std::size_t operator()(const MembershipKey& key) const noexcept {
    const std::hash<const void*> hash;
    return hash(key.first) * 0x9E37'79B1U + hash(key.second);
  }
};

// The broker's whole state. The functions in core/operations act on it; none reads a clock.
//
// A turn is: set `now`, apply commands, `sweep`, `dispatch` until it returns false, then `page`
// and `commit`.
struct Core {
  explicit Core(Config own_config)
      : config(std::move(own_config)),
        pool(counters, entries, now, wall_offset),
        keys(counters),
        lanes(counters) {}
  Core(const Core&) = delete;
  Core& operator=(const Core&) = delete;
  ~Core();

  std::uint64_t freeMemory() const;
  // So little is left that failures are recorded coarsely.
  bool isShortOfMemory() const;
  // Throws BROKER_FULL when a table is at its limit, or memory is.
  void requireRoom(std::size_t in_use, std::uint32_t limit, const char* option) const;
  Refusal outOfMemory() const;
  void notifyInterest(const Interest& interest) const {
    if (interest_listener) interest_listener->changed(interest);
  }
  Millis toWallClock(Millis time) const { return time == kNever ? kNever : time + wall_offset; }
  // On the wall clock, for one of the span's records.
  Millis sentAt(const Span& span, std::uint32_t stamp) const {
    return span.stamp_origin != 0 ? span.stamp_origin + stamp
                                  : toWallClock(std::min(span.accepted_at, now));
  }
  Millis toStoredClock(Millis time) const {
    return time == kNever ? kNever : time + transactions.clock_offset;
  }
  Millis fromStoredClock(Millis time) const {
    return time == kNever ? kNever : time - transactions.clock_offset;
  }
  std::array<const SlotTable<Channel>*, 3> channelTables() const {
    return {&channels.slots(), &request_queues.slots(), &group_queues};
  }

  const Config config;
  InterestListener* interest_listener = nullptr;
  Millis now = 0;
  // The wall clock, which is in milliseconds since 1970, less `now`.
  Millis wall_offset = 0;
  std::minstd_rand random;
  // While it is set, no table is full: what was confirmed is kept whatever the limits.
  bool ignores_limits = false;
  // Nothing more is delivered.
  bool is_stopping = false;
  // The broker is closing on purpose, and stores what is in flight as if it had been given back.
  bool has_released_deliveries = false;
  Counters counters;
  Entries entries;
  ChunkPool pool;
  Timers timers;

  Registry<ClientIdentity> identities;
  Registry<Channel> channels;
  Registry<Channel> request_queues;
  SlotTable<Channel> group_queues;
  Registry<Group> groups;
  // Groups of group queues, named by pattern, and how many of the prefixes have each length.
  Registry<Group> patterns;
  std::map<std::size_t, std::uint32_t> prefix_lengths;
  std::unordered_map<MembershipKey, Membership, MembershipHash> memberships;
  std::unordered_map<std::uint32_t, Client> clients;
  // Channels that may have something to deliver or admit, or may have emptied.
  List<Channel, &Channel::in_touched> touched;
  // Where each walk over a group's members goes on. A membership that ends moves them along.
  std::vector<const Membership**> member_cursors;
  RecentSends recent_sends;
  KeyTable keys;
  LaneTable lanes;
  Registry<ReplacementSerial> replacement_serials;
  Transactions transactions;
  Paging paging;
  // The latest that were made, for the next failure to share if it is alike.
  std::weak_ptr<ErrorText> last_error;
  std::weak_ptr<const Details> last_details;
  // Those that may have killed the broker, and the channels that withhold some of any kind.
  Suspects suspects;
  std::set<std::string> awaiting_isolation;

  // A new channel's positions start here, so that they rise even if it is removed and made again.
  std::uint64_t positions_used = 0;
  std::uint64_t last_membership_serial = 0;
  std::uint32_t last_client_serial = 0;
  std::uint64_t last_change_serial = 0;
};

}  // namespace headrace
