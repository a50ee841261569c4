#include "core/operations/identities.h"

#include <string>
#include <utility>

#include "core/operations/ended_attempts.h"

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

ClientIdentity& openIdentity(Core& core, std::string_view id) {
  ClientIdentity* found = core.identities.find(id);
  return found ? *found : core.identities.add(std::make_unique<ClientIdentity>(core.counters, id));
}

void removeIfUnused(Core& core, ClientIdentity& identity) {
  if (identity.client || identity.absent_client || !identity.channels.empty() ||
      !identity.changes.empty() || !identity.ended_attempts.empty()) {
    return;
  }
  core.timers.cancel(identity);
  core.identities.erase(identity);
}

void forgetClient(Core& core, ClientIdentity& identity) {
  forgetChanges(identity);
  forgetEndedAttempts(identity);
  removeIfUnused(core, identity);
}

void recordChange(Core& core, MembershipChange change) {
  const std::string_view id = ownerOf(change.channel);
  if (id.empty()) return;
  ClientIdentity& identity = openIdentity(core, id);
  const std::uint64_t serial = ++core.last_change_serial;
  const auto [entry, is_new] =
      identity.change_serials.try_emplace(keyOf(change.group, change.channel), serial);
  if (is_new) {
    identity.charge.add(costOf(entry->first));
  } else {
    identity.changes.erase(std::exchange(entry->second, serial));
  }

  if (identity.client) {
    identity.client->sink.membershipChanged(serial, change);
  } else if (core.timers.dueOf(identity) == kNever) {
    core.timers.set(identity, core.now + kRememberChangesMs);
  }
  identity.changes.emplace(serial, std::move(change));
}

bool hasChange(const ClientIdentity& identity, std::string_view group, std::string_view channel) {
  return identity.change_serials.contains(keyOf(group, channel));
}

void forgetChanges(ClientIdentity& identity, std::uint64_t serial) {
  while (!identity.changes.empty() && identity.changes.begin()->first <= serial) {
    const MembershipChange& change = identity.changes.begin()->second;
    const std::string key = keyOf(change.group, change.channel);
    identity.change_serials.erase(key);
    identity.charge.subtract(costOf(key));
    identity.changes.erase(identity.changes.begin());
  }
}

}  // namespace headrace
