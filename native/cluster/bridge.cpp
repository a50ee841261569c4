#include "cluster/bridge.h"

#include <algorithm>
#include <memory>
#include <utility>

#include "cluster/bridge_ops.h"
#include "core/operations/groups.h"
#include "core/operations/identities.h"
#include "core/operations/moves.h"
#include "core/operations/sending.h"

namespace headrace {
namespace {

using bridge::BridgeOp;
using bridge_ops::kindOf;

// Of group messages on their way to other brokers. Past it, they stay here.
constexpr std::uint64_t kMaxUnpublishedBytes = std::uint64_t{64} * kMiB;
constexpr std::size_t kCopiesBatchBytes = std::size_t{64} * kKiB;

}  // namespace

void Bridge::detach(const Link& link) {
  if (!isOn(link)) return;
  link_ = nullptr;
  core_.interest_listener = nullptr;
  for (const auto& entry : copies_.batches) core_.counters.uncrossed += entry.second.messages;
  copies_.batches.clear();
  confirmWaitingSenders();
}

bool Bridge::handleControlOp(Link& link, const Command& command) {
  const wire::OpKind kind = command.kind();
  if (kind == kindOf(BridgeOp::Attach) && link.internal && !link_) {
    link_ = &link;
    core_.interest_listener = this;
    reportLoaded();
    return true;
  }
  if (kind == kindOf(BridgeOp::RemoteGroup) && (link_ ? isOn(link) && !reply_to_ : link.internal)) {
    const bridge_ops::RemoteGroup change{command};
    if (change.isPresent()) {
      copies_.addHolder(change.pattern(), change.peer());
    } else {
      copies_.removeHolder(change.pattern(), change.peer());
    }
    return true;
  }
  if (!isOn(link)) return false;
  if (const auto serial = std::exchange(reply_to_, std::nullopt)) {
    sendToClient(*serial, command);
  } else if (kind == kindOf(BridgeOp::ReplyTo)) {
    reply_to_ = bridge_ops::ReplyTo{command}.clientSerial();
  } else if (kind == wire::OpKind::Failure) {
    failure_ = std::make_unique<Failure>(bridge_ops::failureOf(core_, command));
  } else if (kind == kindOf(BridgeOp::Released)) {
    const bridge_ops::Released released{command};
    unpublished_bytes_ -= std::min(unpublished_bytes_, released.bytes());
    unpublished_interests_ -= std::min<std::uint64_t>(unpublished_interests_, released.interests());
    core_.counters.uncrossed += released.uncrossed();
    if (unpublished_bytes_ < config_.publish_window_bytes) confirmWaitingSenders();
  } else if (kind == kindOf(BridgeOp::ClientElsewhere)) {
    const bridge_ops::ClientElsewhere notice{command};
    forwardKept(notice.clientId(), notice.peer());
  } else {
    return false;
  }
  return true;
}

Routing Bridge::route(const Link& from, const Command& command) const {
  // What the bridge itself asks is always done here.
  return isOn(from) ? Routing::Local : routingOf(core_, config_, from.client(), command);
}

void Bridge::forwardToCluster(Link& from, Ticket ticket, const OpFields& op,
                              const Messages& messages) {
  if (!link_) throw Refusal(Code::Unreachable, "The broker is leaving its cluster.");
  if (!link_->hasRoomForReplies()) {
    throw Refusal(Code::BrokerFull,
                  "Too much is waiting to cross to the cluster: the broker's host is busy.");
  }
  // A request is answered by its reply.
  if (op.kind != wire::OpKind::Request) from.waiting(ticket, 0);
  forward(from.client().serial, ticket, op, messages, true);
}

void Bridge::forwardFollowUp(const Link& from, Ticket ticket, const Command& command) {
  // A Settle may say why its messages failed.
  const bool has_error = command.kind() == wire::OpKind::Settle && command.messages.count() == 1 &&
                         command.messages.bytes() <= kMaxErrorBytes;
  if (!command.messages.empty() && !has_error)
    throw Violation("an op that takes no messages has some");
  if (link_) forward(from.client().serial, ticket, ops::copyOf(command), command.messages, false);
}

void Bridge::copyGroupSend(Link& from, Ticket ticket, const Command& command, bool is_deferred) {
  const Messages& messages = command.messages;
  const std::vector<PeerNumber>& peers = copies_.holdersOf(ops::GroupSend{command}.group());
  if (messages.empty() || peers.empty()) return;
  if (!link_ || unpublished_bytes_ >= kMaxUnpublishedBytes) {
    core_.counters.uncrossed += peers.size() * messages.count();
    return;
  }
  if (!is_deferred && unpublished_bytes_ >= config_.publish_window_bytes) {
    from.waiting(ticket, 0);
    waiting_senders_.push_back({from.client().serial, ticket, messages.count()});
  }
  for (const PeerNumber peer : peers) {
    GroupCopies::Batch& batch = copies_.batches[peer];
    batch.writer.add(ops::copyOf(command), messages);
    batch.messages += messages.count();
    if (batch.writer.size() >= kCopiesBatchBytes) flushCopies(peer, batch);
  }
}

void Bridge::flushCopies() {
  for (auto& [peer, batch] : copies_.batches) flushCopies(peer, batch);
  copies_.batches.clear();
}

void Bridge::flushCopies(PeerNumber peer, GroupCopies::Batch& batch) {
  if (batch.writer.empty()) return;
  const Frame frame = batch.writer.finish({.sequence = 1});
  const auto size = static_cast<std::uint32_t>(frame->size());
  unpublished_bytes_ += size;
  link_->write(bridge_ops::groupCopies(peer, std::exchange(batch.messages, 0)),
               {{&size, 1}, {frame->data(), size}});
}

void Bridge::confirmWaitingSenders() {
  for (const WaitingSender& sender : std::exchange(waiting_senders_, {})) {
    const auto client = core_.clients.find(sender.client_serial);
    if (client != core_.clients.end()) client->second.sink.waiting(sender.ticket, sender.messages);
  }
}

bool Bridge::barrier(Link& from, Ticket ticket) {
  if (!link_ || unpublished_interests_ == 0) return false;
  from.waiting(ticket, 0);
  link_->write(bridge_ops::barrier(from.client().serial, ticket));
  return true;
}

// What came from the data directory was there before the bridge was.
void Bridge::reportLoaded() {
  const auto report = [this](InterestKind kind, const auto& table) {
    for (std::size_t slot = 0; slot < table.slotCount(); ++slot) {
      if (const auto* item = table.at(slot)) changed({kind, item->name, true});
    }
  };
  report(InterestKind::Group, core_.groups.slots());
  report(InterestKind::Channel, core_.channels.slots());
}

void Bridge::changed(const Interest& interest) {
  if (interest.kind == InterestKind::Channel && !isClusterQueue(config_, interest.name)) return;
  if (interest.present) ++unpublished_interests_;
  link_->write(bridge_ops::interest(interest));
}

// The copies go first, so that each sender's order holds.
void Bridge::forward(std::uint32_t serial, Ticket ticket, const OpFields& op,
                     const Messages& messages, bool awaited) {
  flushCopies();
  link_->write(bridge_ops::forwardedFrom(serial, ticket, awaited));
  link_->write(op, messages);
}

void Bridge::forwardKept(std::string_view client_id, PeerNumber peer) {
  ClientIdentity* identity = core_.identities.find(client_id);
  if (!identity || identity->client) return;
  for (const auto& entry : identity->changes) {
    if (!link_->hasRoomForReplies()) break;
    const OpFields change = bridge_ops::changeAgain(entry.second, core_.now);
    forward(0, peer, change, {}, false);
    if (change.kind == wire::OpKind::GroupAdd) copies_.addHolder(entry.second.group, peer);
  }
  forgetChanges(*identity);
  for (Channel& channel : identity->channels) {
    leaveAllGroups(core_, channel);
    forwardQueue(channel);
  }
  removeIfUnused(core_, *identity);
}

// What the bridge has no room for, or is on the disk alone, stays here until it expires.
void Bridge::forwardQueue(Channel& channel) {
  while (!channel.queue.empty() && hasBodies(*channel.queue.front()) &&
         link_->hasRoomForReplies()) {
    Span& head = *channel.queue.front();
    const Millis ttl_ms = head.expiry() == kNever ? kNever : head.expiry() - core_.now;
    Span& span = headrace::detach(core_, head, measure(head, UINT64_MAX, UINT64_MAX, 0));
    if (ttl_ms > 0) {
      link_->write(bridge_ops::forwardedFrom(0, 0, false));
      link_->write(bridge_ops::sendAgain(channel.name, ttl_ms), span);
    }
    finish(core_, span, ttl_ms > 0 ? Fate::Consumed : Fate::Expired);
    admitBlockedSends(core_, channel);
  }
}

void Bridge::sendToClient(std::uint32_t serial, const Command& command) {
  const auto client = core_.clients.find(serial);
  if (client == core_.clients.end()) return;
  if (command.kind() == wire::OpKind::Refused)
    core_.counters.refused += ops::Refused{command}.count();
  Link& link = static_cast<Link&>(client->second.sink);
  if (command.kind() == wire::OpKind::Failure && link.revision < 1) return;
  link.write(bridge_ops::forClient(command, core_.now), command.messages);
}

}  // namespace headrace
