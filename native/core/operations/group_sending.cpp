#include "core/operations/group_sending.h"

#include <memory>
#include <string>
#include <unordered_map>
#include <utility>
#include <vector>

#include "core/operations/moves.h"
#include "core/operations/paging.h"
#include "core/operations/room.h"
#include "core/operations/storing.h"

namespace headrace {
namespace {

// The group itself, and the groups of the group queues that match it.
std::vector<Group*> matchingGroups(Core& core, std::string_view name) {
  std::vector<Group*> matching;
  const auto add = [&](Group* group) {
    if (group) matching.push_back(group);
  };
  add(core.groups.find(name));
  add(core.patterns.find(name));
  for (const auto& prefix : core.prefix_lengths) {
    if (prefix.first > name.size()) break;
    add(core.patterns.find(std::string(name.substr(0, prefix.first)) + '*'));
  }
  return matching;
}

void offer(Core& core, const Membership& membership, const Span& stored, Millis ttl_ms) {
  Channel& channel = membership.channel;
  Span* rest = &core.pool.share(stored, whole(stored));
  while (rest) {
    const Room room = roomIn(channel, membership.capacity);
    Portion portion = measure(*rest, room.count, room.bytes);
    const bool fits = portion.count > 0;
    // A message that is too large is missed alone: a smaller one behind it may fit.
    if (!fits) portion = room.count == 0 ? whole(*rest) : measure(*rest, 1);
    Span& front = core.pool.takeFront(rest, portion);
    if (fits) {
      acceptSent(core, channel, front, ttl_ms);
    } else {
      core.counters.accepted += portion.count;
      core.counters.missed += portion.count;
      core.counters.dropped += portion.count;
      core.pool.release(front);
    }
  }
}

void replay(Core& core, const RecentSends::Send& send, const Membership& membership) {
  Messages messages{send.lengths, send.bodies};
  if (messages.bytes() > core.freeMemory()) {
    core.counters.accepted += messages.count();
    core.counters.missed += messages.count();
    core.counters.dropped += messages.count();
    return;
  }
  Appender appender;
  while (!messages.empty()) {
    Span& stored = core.pool.write(appender, messages, send.at, send.group);
    offer(core, membership, stored, send.ttl_ms);
    core.pool.release(stored);
  }
}

}  // namespace

bool groupSend(Core& core, std::string_view name, Messages messages, Millis ttl_ms) {
  const std::vector<Group*> matching = matchingGroups(core, name);
  if (matching.empty()) {
    core.counters.unheard += messages.count();
    core.recent_sends.add(name, messages, ttl_ms, core.now);
    return true;
  }
  const std::uint64_t durable_members = matching.front()->durable_members;
  std::uint64_t members = 0;
  for (const Group* group : matching) members += group->members.size();
  const std::uint64_t bytes = storedBytes({messages.count(), messages.bytes()});
  const bool has_others = members > durable_members;
  // Each member gets a span in every chunk that the messages reach.
  const std::uint64_t needed_bytes =
      (has_others && durable_members > 0 ? 2 : 1) * bytes +
      members * ChunkPool::maxWrites(messages) * ChunkPool::kSpanBytes;
  if (durable_members > 0 &&
      messages.bytes() + durable_members * messages.count() * kStoredOverheadBytes >
          roomToStore(core)) {
    throw cannotStore(core);
  }
  freeMemoryFor(core, needed_bytes);
  if (needed_bytes > core.freeMemory()) {
    // Its answer waits for the disk, and then covers all of it or none.
    if (durable_members > 0) throw core.outOfMemory();
    return false;
  }
  core.recent_sends.add(name, messages, ttl_ms, core.now);

  // A chunk holds one group's messages, so a prefix's appender cannot be used.
  Group& first = *matching.front();
  Appender own_appender;
  Appender& appender = first.name == name ? first.appender : own_appender;
  const auto shared_name =
      first.name == name ? first.shared_name : std::make_shared<const std::string>(name);
  const auto offer_to_members = [&](Span& written, bool are_durable) {
    for (const Group* group : matching) {
      for (Membership& membership : group->members) {
        if (membership.channel.rule.is_durable == are_durable)
          offer(core, membership, written, ttl_ms);
      }
    }
    core.pool.release(written);
  };
  for (Messages rest = messages; durable_members > 0 && !rest.empty();)
    offer_to_members(writeToStore(core, first.durable_appender, rest, shared_name), true);
  while (has_others && !messages.empty())
    offer_to_members(core.pool.write(appender, messages, core.now, shared_name), false);
  return true;
}

void replayRecentSends(Core& core, const Client& client, std::uint64_t after_serial) {
  std::unordered_multimap<const Group*, const Membership*> restored;
  const auto collect = [&](const Channel& channel) {
    for (const Membership& membership : channel.memberships) {
      if (membership.serial > after_serial) restored.emplace(&membership.group, &membership);
    }
  };
  for (const Channel& channel : client.identity.channels) collect(channel);
  for (const auto& entry : client.subscriptions) {
    if (entry.second.channel.kind == ChannelKind::GroupQueue) collect(entry.second.channel);
  }
  if (restored.empty()) return;
  for (const RecentSends::Send& send : core.recent_sends.all()) {
    for (const Group* group : matchingGroups(core, *send.group)) {
      const auto [first, last] = restored.equal_range(group);
      for (auto entry = first; entry != last; ++entry) replay(core, send, *entry->second);
    }
  }
}

}  // namespace headrace
