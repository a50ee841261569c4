#include "core/owners.h"

#include <string>
#include <utility>

namespace headrace {
namespace {

// No name contains the separator.
std::string keyOf(std::string_view group, std::string_view channel) {
  return std::string(group).append("*").append(channel);
}

std::uint64_t costOf(const std::string& key) {
  return sizeof(MembershipChange) + 2 * (kIndexedBytes + key.size());
}

}  // namespace

Owner& openOwner(Core& core, std::string_view id) {
  Owner* found = core.owners.find(id);
  return found ? *found : core.owners.add(std::make_unique<Owner>(core.counters, id));
}

void tidy(Core& core, Owner& owner) {
  if (owner.peer || !owner.channels.empty() || !owner.changes.empty()) return;
  core.timers.cancel(owner);
  core.owners.erase(owner);
}

void recordChange(Core& core, MembershipChange change) {
  const std::string_view id = ownerOf(change.channel);
  if (id.empty()) return;
  Owner& owner = openOwner(core, id);
  const std::uint64_t serial = ++core.last_change_serial;
  const auto [entry, is_new] =
      owner.change_serials.try_emplace(keyOf(change.group, change.channel), serial);
  if (is_new) {
    owner.charge.add(costOf(entry->first));
  } else {
    owner.changes.erase(std::exchange(entry->second, serial));
  }

  if (owner.peer) {
    owner.peer->outlet.membershipChanged(serial, change);
  } else if (core.timers.dueOf(owner) == kNever) {
    core.timers.set(owner, core.now + kRememberChangesMs);
  }
  owner.changes.emplace(serial, std::move(change));
}

bool hasChange(const Owner& owner, std::string_view group, std::string_view channel) {
  return owner.change_serials.contains(keyOf(group, channel));
}

void forgetChanges(Owner& owner, std::uint64_t serial) {
  while (!owner.changes.empty() && owner.changes.begin()->first <= serial) {
    const MembershipChange& change = owner.changes.begin()->second;
    const std::string key = keyOf(change.group, change.channel);
    owner.change_serials.erase(key);
    owner.charge.subtract(costOf(key));
    owner.changes.erase(owner.changes.begin());
  }
}

}  // namespace headrace
