#include "core/operations/groups.h"

#include <string>
#include <utility>

#include "core/operations/channels.h"
#include "core/operations/identities.h"
#include "core/operations/storing.h"

namespace headrace {
namespace {

bool isGroupQueue(const Channel& channel) { return channel.kind == ChannelKind::GroupQueue; }

Membership* findMembership(Core& core, const Group* group, const Channel* channel) {
  const auto found = core.memberships.find({group, channel});
  return found == core.memberships.end() ? nullptr : &found->second;
}

Group& makeGroup(Core& core, Registry<Group>& registry, std::string_view name) {
  core.requireRoom(core.groups.size() + core.patterns.size(), core.config.max_groups, "maxGroups");
  Group& group = registry.add(std::make_unique<Group>(core.counters, name));
  if (name.ends_with('*')) ++core.prefix_lengths[name.size() - 1];
  core.counters.groups = core.groups.size();
  core.notifyInterest({InterestKind::Group, name, true});
  return group;
}

Membership& join(Core& core, std::string_view name, Channel& channel) {
  Registry<Group>& registry = isGroupQueue(channel) ? core.patterns : core.groups;
  Group* found = registry.find(name);
  if (Membership* existing = findMembership(core, found, &channel)) return *existing;
  core.requireRoom(core.memberships.size(), core.config.max_memberships, "maxMemberships");
  Group& group = found ? *found : makeGroup(core, registry, name);
  Membership& membership =
      core.memberships.try_emplace({&group, &channel}, core.counters, group, channel).first->second;
  if (channel.rule.is_durable) ++group.durable_members;
  membership.serial = ++core.last_membership_serial;
  group.members.pushBack(membership);
  channel.memberships.pushBack(membership);
  if (!isGroupQueue(channel)) ++core.counters.memberships;
  return membership;
}

Membership& joinUntil(Core& core, std::string_view group, Channel& channel, Millis expiry,
                      std::uint32_t capacity) {
  Membership& membership = join(core, group, channel);
  unstore(core, membership);
  membership.capacity = capacity;
  core.timers.set(membership, expiry);
  return membership;
}

void joinFor(Core& core, std::string_view group, std::string_view name, Millis ttl_ms,
             std::uint32_t capacity) {
  Channel& channel = openChannel(core, name);
  if (channel.rule.is_durable && !canStore(core)) throw cannotStore(core);
  const Millis expiry = after(core.now, ttl_ms == 0 ? core.config.group_ttl_ms : ttl_ms);
  Membership& membership = joinUntil(core, group, channel, expiry, capacity);
  membership.renews = ttl_ms == 0;
  if (channel.rule.is_durable) store(core, membership);
}

void removeMembership(Core& core, Membership& membership) {
  Group& group = membership.group;
  Channel& channel = membership.channel;
  core.timers.cancel(membership);
  unstore(core, membership);
  if (channel.rule.is_durable) --group.durable_members;
  for (const Membership** cursor : core.member_cursors) {
    if (*cursor == &membership) *cursor = group.members.next(membership);
  }
  group.members.remove(membership);
  channel.memberships.remove(membership);
  core.memberships.erase({&group, &channel});
  if (!isGroupQueue(channel)) --core.counters.memberships;
  touch(core, channel);
  if (!group.members.empty()) return;

  if (group.name.ends_with('*') && --core.prefix_lengths[group.name.size() - 1] == 0) {
    core.prefix_lengths.erase(group.name.size() - 1);
  }
  core.notifyInterest({InterestKind::Group, group.name, false});
  (isGroupQueue(channel) ? core.patterns : core.groups).erase(group);
  core.counters.groups = core.groups.size();
}

}  // namespace

void groupAdd(Core& core, std::string_view group, std::string_view channel, Millis ttl_ms,
              std::uint32_t capacity) {
  joinFor(core, group, channel, ttl_ms, capacity);
  // An endless TTL and a renewed one are the same to the owner.
  const Millis expiry = ttl_ms == 0 ? kNever : after(core.now, ttl_ms);
  recordChange(core, {std::string(group), std::string(channel), true, expiry, capacity});
}

void groupRestore(Core& core, Client& client, std::string_view group, std::string_view channel,
                  Millis ttl_ms, std::uint32_t capacity) {
  if (ownerOf(channel) != client.identity.name) throw Violation("it restored another's membership");
  if (!hasChange(client.identity, group, channel)) joinFor(core, group, channel, ttl_ms, capacity);
}

void groupLoad(Core& core, const MembershipRecord& record, LogPlace place) {
  Channel& channel = openChannel(core, record.channel);
  // A salvage can bring back an older record of it, under another id.
  if (findMembership(core, core.groups.find(record.group), &channel))
    return core.entries.removed.push_back(record.id);
  const Millis expiry = core.fromStoredClock(record.expires_at);
  core.entries.loaded(joinUntil(core, record.group, channel, expiry, record.capacity), record.id,
                      place);
}

void rejoinMissed(Core& core, ClientIdentity& owner) {
  for (auto& entry : owner.changes) {
    MembershipChange& change = entry.second;
    if (!change.joined || change.expiry <= core.now) continue;
    try {
      joinFor(core, change.group, change.channel,
              change.expiry == kNever ? 0 : change.expiry - core.now, change.capacity);
    } catch (const Refusal&) {
      change.joined = false;
    }
  }
}

void groupDiscard(Core& core, std::string_view group, std::string_view channel) {
  Membership* membership =
      findMembership(core, core.groups.find(group), core.channels.find(channel));
  if (membership) {
    discardMember(core, *membership);
  } else if (core.freeMemory() > 0) {
    // The owner may be about to restore it.
    recordChange(core, {std::string(group), std::string(channel), false});
  }
}

void discardMember(Core& core, Membership& membership) {
  recordChange(core, {std::string(membership.group.name), membership.channel.name, false});
  removeMembership(core, membership);
}

void membershipDue(Core& core, Membership& membership) {
  const ClientIdentity* owner = membership.channel.owner;
  if (membership.renews && owner && owner->client) {
    core.timers.set(membership, after(core.now, core.config.group_ttl_ms));
  } else {
    discardMember(core, membership);
  }
}

void joinMatchingGroups(Core& core, Channel& group_queue) {
  join(core, group_queue.name, group_queue);
}

void leaveAllGroups(Core& core, Channel& channel) {
  while (Membership* membership = channel.memberships.front()) removeMembership(core, *membership);
}

}  // namespace headrace
