#pragma once

#include <array>
#include <cstdint>
#include <map>
#include <memory>
#include <string>
#include <string_view>
#include <unordered_map>
#include <utility>
#include <vector>

#include "core/containers/list.h"
#include "core/containers/timers.h"
#include "core/memory/ordered_spans.h"
#include "core/model/client_sink.h"
#include "core/model/lanes.h"
#include "core/model/sends.h"
#include "core/values/config.h"
#include "core/values/counters.h"
#include "core/values/rules.h"

namespace headrace {

struct Group;
struct ClientIdentity;
struct Client;

// Which list holds a subscription's `in_rotation` hook.
enum class RotationState : std::uint8_t { None, Ready, AwaitingSink };

struct Subscription : Timer {
  Subscription(Counters& counters, Client& subscriber, SubscriptionId own_id, Channel& source)
      : Timer(TimerKind::Subscription),
        id(own_id),
        client(subscriber),
        channel(source),
        charge(counters, sizeof(Subscription) + kIndexedBytes) {}

  SubscriptionId id;
  Client& client;
  Channel& channel;
  Hook<Subscription> in_channel;
  Hook<Subscription> in_rotation;
  RotationState rotation_state = RotationState::None;
  bool acknowledges = false;
  // False once it has lapsed or unsubscribed: it gets no more deliveries.
  bool active = true;
  // It has unsubscribed, and is removed once its deliveries are settled.
  bool lingering = false;
  Millis ttl_ms = kNever;
  Millis ack_timeout_ms = kNever;
  // With this many unsettled, it has no use for more until it settles some. 0 if that is not known.
  std::uint32_t busy_at = 0;
  // Deliveries are numbered from 0. `credit` is the first number that may not be used.
  std::uint64_t next_number = 0;
  std::uint64_t credit = 0;
  HeldSpans held;
  // Numbered on from `next_number`, since a message's number is stored with its attempt.
  HeldSpans reserved;
  // The reserved numbers below these wait for no commit, and for the running one at most.
  std::uint64_t committed_end = 0;
  std::uint64_t committing_end = 0;
  // The last transaction that listed it.
  std::uint64_t listed_in = UINT64_MAX;
  std::uint32_t reserved_count = 0;
  // Both cover the reserved spans too.
  std::uint32_t held_count = 0;
  std::uint64_t held_bytes = 0;
  MemoryCharge charge;
};

using Rotation = List<Subscription, &Subscription::in_rotation>;

// The number of one client's latest replacement of one key, by which a repeat is known. Its timer
// is the end of the time for repeats.
struct ReplacementSerial : Timer, Entry {
  ReplacementSerial(Counters& counters, std::string own_name)
      : Timer(TimerKind::ReplacementSerial),
        Entry(EntryKind::ReplacementSerial),
        name(std::move(own_name)),
        charge(counters, sizeof(ReplacementSerial) + kIndexedBytes + name.size()) {}

  // Both are as in its KeyRecord. No channel's name contains the separator.
  static std::string nameOf(std::string_view channel, std::string_view key) {
    return std::string(channel).append("*").append(key);
  }
  std::string_view channel() const { return std::string_view(name).substr(0, name.find('*')); }
  std::string_view key() const { return std::string_view(name).substr(name.find('*') + 1); }

  std::string name;
  std::uint32_t slot = 0;
  std::uint64_t serial = 0;
  MemoryCharge charge;
};

struct Membership : Timer, Entry {
  Membership(Counters& counters, Group& of, Channel& member)
      : Timer(TimerKind::Membership),
        Entry(EntryKind::Membership),
        group(of),
        channel(member),
        charge(counters, sizeof(Membership) + kIndexedBytes) {}

  Group& group;
  Channel& channel;
  Hook<Membership> in_group;
  Hook<Membership> in_channel;
  // Renewed for as long as the channel's owner is linked.
  bool renews = false;
  // The member misses messages once it holds this many. 0 leaves that to its rule.
  std::uint32_t capacity = 0;
  // Rises along its group's list.
  std::uint64_t serial = 0;
  MemoryCharge charge;
};

struct Channel {
  Channel(Counters& counters, std::string_view own_name, ChannelKind own_kind, const Rule& own_rule)
      : name(own_name),
        rule(own_rule),
        kind(own_kind),
        charge(counters, sizeof(Channel) + kIndexedBytes + own_name.size()) {}

  // Those of the messages that are accepted, and that no subscriber holds.
  std::array<SpanQueue*, 3> waitingLists() { return {&queue, &delayed, &withheld}; }
  std::array<const SpanQueue*, 3> waitingLists() const { return {&queue, &delayed, &withheld}; }

  // Each delivery counts as a start, so its subscribers fetch nothing ahead.
  bool isLimited() const {
    return kind == ChannelKind::Queue && (rule.starts.any() || rule.lane_starts.any());
  }
  bool isPaused() const { return gate && gate->is_paused; }

  std::string name;
  const Rule& rule;
  ChannelKind kind;
  // Counted and listed. A channel that is only a group's member is neither.
  bool visible = false;
  // It is over its limits until its oldest messages are read, and can be dropped.
  bool awaits_drop = false;
  // It has had a message with a priority, and its subscribers have been told.
  bool has_priorities = false;
  // How often its read-ahead has doubled.
  std::uint8_t read_ahead_doublings = 0;
  // How many transactions list it.
  std::uint32_t transactions = 0;
  std::uint32_t slot = 0;
  // The slot of the page that it last added keys to.
  std::uint32_t key_page = 0;

  SpanQueue storing;
  SpanQueue queue;
  SpanQueue delayed;
  SpanQueue withheld;
  Appender appender;
  std::uint32_t storing_count = 0;
  std::uint32_t queued_count = 0;
  std::uint32_t delayed_count = 0;
  std::uint32_t in_flight_count = 0;
  // All of the above and what is withheld: what the rule's limits apply to.
  std::uint32_t count = 0;
  std::uint32_t subscriber_count = 0;
  std::uint64_t bytes = 0;
  std::uint64_t next_position = 0;
  // It reads ahead again once its head has come this far or, with lanes, after this many turns.
  std::uint64_t read_ahead_at = 0;
  // Null unless its rule limits its starts, or it has been paused.
  std::unique_ptr<Gate> gate;
  std::unique_ptr<LaneIndex> lane_index;

  List<Subscription, &Subscription::in_channel> subscriptions;
  Rotation ready;
  BlockedSends blocked_sends;
  List<Membership, &Membership::in_channel> memberships;
  ClientIdentity* owner = nullptr;
  Hook<Channel> in_owner;
  Hook<Channel> in_touched;
  MemoryCharge charge;
};

struct Group {
  Group(Counters& counters, std::string_view own_name)
      : shared_name(std::make_shared<const std::string>(own_name)),
        name(*shared_name),
        charge(counters, sizeof(Group) + 2 * kIndexedBytes + own_name.size()) {}

  // Its messages may outlive it.
  std::shared_ptr<const std::string> shared_name;
  std::string_view name;
  std::uint32_t slot = 0;
  std::uint32_t durable_members = 0;
  // Durable members have a copy of their own, so that the others never wait for the disk.
  Appender appender;
  Appender durable_appender;
  List<Membership, &Membership::in_group> members;
  MemoryCharge charge;
};

struct Call {
  explicit Call(Counters& counters) : charge(counters, sizeof(Call) + kIndexedBytes) {}

  // Which request is this call's.
  Channel* request_queue = nullptr;
  std::uint64_t position = 0;
  // Null while the request is queued.
  Subscription* responder = nullptr;
  std::uint64_t number = 0;
  // Parts that the caller has asked for, to tell a responder who comes later.
  std::uint32_t pulled = 0;
  MemoryCharge charge;
};

// How many possibly poison messages are running in a worker, or in the whole broker.
struct Suspects {
  std::uint64_t count = 0;
  std::uint64_t on_last_attempt = 0;
};

// A client, as the core sees it.
struct Client {
  Client(std::uint32_t own_serial, ClientSink& own_sink, ClientIdentity& own_identity)
      : serial(own_serial), sink(own_sink), identity(own_identity) {}

  std::uint32_t serial;
  ClientSink& sink;
  ClientIdentity& identity;
  // It times its own attempts, hears when one is revoked, and may settle or reclaim one late.
  bool tracks_attempts = false;
  // It can outlive the broker, and so is stored with the messages that it holds.
  bool can_return = false;
  // It fetches less ahead when it is told to.
  bool limits_prefetch = false;
  Suspects suspects;
  std::unordered_map<SubscriptionId, Subscription> subscriptions;
  // Subscriptions that wait for the sink to have room.
  Rotation awaiting_sink;
  std::unordered_map<Ticket, BlockedSend> blocked_sends;
  std::uint64_t waiting_bytes = 0;
  // Of all its subscriptions.
  std::uint64_t held_count = 0;
  std::uint64_t reserved_bytes = 0;
  std::unordered_map<CallId, Call> calls;
};

// Attempts that ended while their worker may still have been at work. Its outcome counts for as
// long as they do not start again.
struct EndedAttempts {
  // Empty for a group queue.
  std::string channel;
  std::uint64_t position = 0;
  std::uint32_t count = 0;
  // What the messages had before, and have until they start again.
  std::uint32_t attempt = 0;
  std::uint32_t deliveries = 0;
  std::shared_ptr<const Details> former_details;
  Millis ended_at = 0;
  // The worker was not told, and so may take them back.
  bool is_reclaimable = false;
  // They are in `channel` as dead letters.
  bool are_dead_letters = false;
};

// A client id that names process channels. It may be known before or after the client's link.
struct ClientIdentity : Timer {
  ClientIdentity(Counters& counters, std::string_view id)
      : Timer(TimerKind::ClientIdentity),
        name(id),
        charge(counters, sizeof(ClientIdentity) + 2 * kIndexedBytes) {}

  std::string name;
  std::uint32_t slot = 0;
  Client* client = nullptr;
  List<Channel, &Channel::in_owner> channels;
  // Changes that the client has not confirmed, the latest for each membership. They outrank what
  // it remembers when it comes back.
  std::map<std::uint64_t, MembershipChange> changes;
  std::unordered_map<std::string, std::uint64_t> change_serials;
  // Holds what the client held at the last broker's end, until it reclaims that.
  std::unique_ptr<Client> absent_client;
  // By subscription and first delivery number.
  std::map<std::pair<SubscriptionId, std::uint64_t>, EndedAttempts> ended_attempts;
  MemoryCharge charge;
};

}  // namespace headrace
