#include "cluster/routing.h"

#include <algorithm>
#include <string>

#include "core/operations/ended_attempts.h"
#include "wire/ops.h"

namespace headrace {
namespace {

// The channel belongs to a client that is not linked here.
bool isOwnedElsewhere(const Core& core, std::string_view channel) {
  const std::string_view id = ownerOf(channel);
  if (id.empty()) return false;
  const ClientIdentity* owner = core.identities.find(id);
  return !owner || !owner->client;
}

bool hasResponder(const Core& core, std::string_view name) {
  const Channel* request_queue = core.request_queues.find(name);
  return request_queue && request_queue->subscriber_count > 0;
}

Routing followUp(bool is_known_here) {
  return is_known_here ? Routing::Local : Routing::ForwardFollowUp;
}

}  // namespace

Routing routingOf(const Core& core, const ClusterConfig& cluster, const Client& client,
                  const Command& command) {
  using wire::OpKind;
  const auto by_channel = [&](std::string_view channel, Routing if_here) {
    return isElsewhere(core, cluster, channel) ? Routing::Forward : if_here;
  };
  switch (command.kind()) {
    case OpKind::Send:
      if (command.messages.empty()) return Routing::Local;
      return by_channel(ops::Send{command}.channel(), Routing::Local);
    case OpKind::SendJob:
    case OpKind::SendInLane:
    case OpKind::Pause:
    case OpKind::Resume:
    case OpKind::Peek:
    case OpKind::Redrive:
    case OpKind::Remove:
      return isElsewhere(core, cluster, command.name) ? Routing::Refuse : Routing::Local;
    case OpKind::GroupSend:
      return Routing::LocalThenCopy;
    case OpKind::CancelSend:
      return followUp(client.blocked_sends.contains(ops::CancelSend{command}.ticket()));
    case OpKind::Subscribe: {
      const std::string_view channel = ops::Subscribe{command}.source();
      if (isClusterQueue(cluster, channel)) return Routing::Forward;
      // A plain channel needs nothing of the cluster.
      return ownerOf(channel) == client.identity.name ? Routing::LocalThenBarrier : Routing::Local;
    }
    case OpKind::SubscribeGroup:
    case OpKind::Respond:
    case OpKind::Announce:
      return Routing::LocalThenBarrier;
    case OpKind::Settle: {
      const SubscriptionId id = ops::subscriptionOf(command);
      return followUp(client.subscriptions.contains(id) || hasEndedAttempts(client.identity, id));
    }
    case OpKind::Credit:
    case OpKind::Renew:
    case OpKind::Unsubscribe:
      return followUp(client.subscriptions.contains(ops::subscriptionOf(command)));
    // A membership lives at one broker, which for a process channel is its client's.
    case OpKind::GroupAdd:
      return by_channel(ops::GroupChange{command}.channel(), Routing::LocalThenBarrier);
    case OpKind::GroupDiscard:
      return by_channel(ops::GroupChange{command}.channel(), Routing::Local);
    case OpKind::Request:
      return hasResponder(core, ops::Request{command}.name()) ? Routing::Local : Routing::Forward;
    case OpKind::Pull:
    case OpKind::CancelCall:
      return followUp(client.calls.contains(ops::callOf(command)));
    case OpKind::Purge:
      return by_channel(command.name, Routing::Local);
    case OpKind::GroupMembers:
      return Routing::Forward;
    case OpKind::PurgeAll:
      return Routing::LocalThenForward;
    case OpKind::Skip:
    case OpKind::GroupRestore:
    case OpKind::Noted:
    case OpKind::Reclaim:
    case OpKind::Reply:
    case OpKind::Stats:
    case OpKind::ListChannels:
    case OpKind::ListGroups:
      return Routing::Local;
    // With no default, the compiler finds a kind that is forgotten.
    case OpKind::Close:
    case OpKind::Deliver:
    case OpKind::Waiting:
    case OpKind::Refused:
    case OpKind::Result:
    case OpKind::Purged:
    case OpKind::Lapsed:
    case OpKind::Joined:
    case OpKind::Left:
    case OpKind::CallFailed:
    case OpKind::Missed:
    case OpKind::Failure:
    case OpKind::Revoked:
    case OpKind::TooLate:
    case OpKind::Duplicates:
    case OpKind::Keys:
    case OpKind::Prefetch:
      break;
  }
  throw ops::unknownKind(command);
}

bool isElsewhere(const Core& core, const ClusterConfig& cluster, std::string_view channel) {
  return isClusterQueue(cluster, channel) || isOwnedElsewhere(core, channel);
}

bool isClusterQueue(const ClusterConfig& cluster, std::string_view channel) {
  return std::any_of(cluster.channels.begin(), cluster.channels.end(),
                     [&](const std::string& pattern) { return matches(pattern, channel); }) &&
         !isProcessChannel(channel);
}

}  // namespace headrace
