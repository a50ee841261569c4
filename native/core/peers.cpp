#include "core/peers.h"

#include "core/calls.h"
#include "core/channels.h"
#include "core/groups.h"
#include "core/owners.h"
#include "core/sending.h"
#include "core/subscriptions.h"

namespace headrace {
namespace {

void endOwnChannel(Core& core, Channel& channel) {
  leaveAllGroups(core, channel);
  while (Waiter* waiter = channel.waiters.front()) {
    refuseWaiter(core, *waiter,
                 {Code::Closed, "Channel " + inQuotes(channel.name) + " ended with its client."});
  }
  finishAll(core, channel.queue, &Counters::dropped);
  finishAll(core, channel.delayed, &Counters::dropped);
}

}  // namespace

Peer& addPeer(Core& core, std::string_view client_id, Outlet& outlet) {
  std::uint32_t& serial = core.last_peer_serial;
  do {
    ++serial;
  } while (serial == 0 || core.peers.contains(serial));

  Owner& owner = openOwner(core, client_id);
  Peer& peer = core.peers.try_emplace(serial, serial, outlet, owner).first->second;
  owner.peer = &peer;
  core.timers.cancel(owner);
  core.announce({InterestKind::Client, client_id, true, serial});
  rejoinMissed(core, owner);
  for (const auto& change : owner.changes) outlet.membershipChanged(change.first, change.second);
  return peer;
}

void removePeer(Core& core, Peer& peer, bool may_return) {
  while (!peer.calls.empty()) cancelCall(peer, peer.calls.begin()->first);
  while (!peer.waiters.empty()) cancelSend(core, peer, peer.waiters.begin()->first);
  while (!peer.subscriptions.empty()) {
    Subscription& subscription = peer.subscriptions.begin()->second;
    unsubscribe(core, subscription, subscription.next_number, false);
  }

  Owner& owner = peer.owner;
  for (Channel& channel : owner.channels) endOwnChannel(core, channel);
  owner.peer = nullptr;
  core.announce({InterestKind::Client, owner.name, false, peer.serial});
  core.peers.erase(std::uint32_t{peer.serial});
  if (!may_return) forgetChanges(owner);
  if (!owner.changes.empty()) core.timers.set(owner, core.now + kRememberChangesMs);
  tidy(core, owner);
}

}  // namespace headrace
