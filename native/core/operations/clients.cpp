#include "core/operations/clients.h"

#include "core/operations/calls.h"
#include "core/operations/gates.h"
#include "core/operations/groups.h"
#include "core/operations/identities.h"
#include "core/operations/moves.h"
#include "core/operations/sending.h"
#include "core/operations/subscriptions.h"

namespace headrace {
namespace {

BlockedSend* anyBlockedSend(const Channel& channel) {
  if (!channel.blocked_sends.empty()) return channel.blocked_sends.front();
  return channel.lane_index ? channel.lane_index->blocked_sends.front() : nullptr;
}

void endOwnChannel(Core& core, Channel& channel) {
  leaveAllGroups(core, channel);
  while (BlockedSend* blocked = anyBlockedSend(channel)) {
    refuseBlockedSend(
        core, *blocked,
        {Code::Closed, "Channel " + inQuotes(channel.name) + " ended with its client."});
  }
  resume(core, channel);
  finishWaiting(core, channel, Fate::Dropped);
}

}  // namespace

Client& addClient(Core& core, std::string_view client_id, ClientSink& sink) {
  std::uint32_t& serial = core.last_client_serial;
  do {
    ++serial;
  } while (serial == 0 || core.clients.contains(serial));

  ClientIdentity& identity = openIdentity(core, client_id);
  Client& client = core.clients.try_emplace(serial, serial, sink, identity).first->second;
  identity.client = &client;
  core.timers.cancel(identity);
  core.notifyInterest({InterestKind::Client, client_id, true, serial});
  rejoinMissed(core, identity);
  for (const auto& change : identity.changes) sink.membershipChanged(change.first, change.second);
  return client;
}

void removeClient(Core& core, Client& client, bool may_return) {
  while (!client.calls.empty()) cancelCall(core, client, client.calls.begin()->first);
  while (!client.blocked_sends.empty())
    cancelSend(core, client, client.blocked_sends.begin()->first);
  // What was only reserved has brought nothing down.
  for (auto& entry : client.subscriptions) deactivate(core, entry.second);
  const Suspects suspects = client.suspects;
  while (!client.subscriptions.empty()) {
    Subscription& subscription = client.subscriptions.begin()->second;
    if (may_return) failAtDeath(core, subscription, suspects);
    unsubscribe(core, subscription, subscription.next_number, Ending::Now);
  }

  ClientIdentity& identity = client.identity;
  for (Channel& channel : identity.channels) endOwnChannel(core, channel);
  identity.client = nullptr;
  core.notifyInterest({InterestKind::Client, identity.name, false, client.serial, may_return});
  core.clients.erase(std::uint32_t{client.serial});
  if (!may_return) return forgetClient(core, identity);
  core.timers.set(identity, core.now + kRememberChangesMs);
  removeIfUnused(core, identity);
}

}  // namespace headrace
