#include "cluster/bridge.h"

#include <algorithm>
#include <utility>

namespace headrace {
namespace {

// Group messages on their way to NATS, past which their senders wait, and past which they stay
// here.
constexpr std::uint64_t kPublishWindowBytes = std::uint64_t{2} * kMiB;
constexpr std::uint64_t kMaxUnpublishedBytes = std::uint64_t{64} * kMiB;
// What one send counts for beyond its bodies.
constexpr std::uint64_t kSendOverheadBytes = 256;

OpFields fieldsOf(const Command& command) {
  const wire::Op& op = command.op;
  return {op.kind(),   op.mode(),  command.name,     command.other, op.id(),
          op.amount(), op.extra(), command.number(), command.ms()};
}

}  // namespace

void Bridge::detach(const Link& link) {
  if (!isOn(link)) return;
  link_ = nullptr;
  core_.interest_listener = nullptr;
  // Nobody is left to ask whether another broker wanted these.
  for (const BufferedSends::Send& send : buffered_.takeAll()) {
    core_.counters.uncrossed += send.lengths.size();
  }
}

bool Bridge::handleControlOp(Link& link, const Command& command) {
  const wire::OpKind kind = command.op.kind();
  if (kind == wire::OpKind::Attach && link.internal && !link_) {
    link_ = &link;
    core_.interest_listener = this;
    return true;
  }
  if (!isOn(link)) return false;
  if (const auto serial = std::exchange(reply_to_, std::nullopt)) {
    sendToClient(*serial, command);
  } else if (kind == wire::OpKind::To) {
    reply_to_ = command.op.id();
  } else if (kind == wire::OpKind::Released) {
    unpublished_bytes_ -= std::min(unpublished_bytes_, command.number());
    unpublished_interests_ -= std::min<std::uint64_t>(unpublished_interests_, command.op.amount());
    core_.counters.uncrossed += command.op.extra();
  } else if (kind == wire::OpKind::Unheard) {
    if (!command.name.empty()) buffered_.markLocalOnly(command.name);
    buffered_.discardUpTo(command.number());
    reportBuffered();
  } else if (kind == wire::OpKind::MayBeHeard) {
    buffered_.clearLocalOnly();
    flushBuffered();
  } else {
    return false;
  }
  return true;
}

bool Bridge::isClusterQueue(std::string_view channel) const {
  const auto& patterns = core_.config.cluster_channels;
  return std::any_of(patterns.begin(), patterns.end(),
                     [&](const std::string& pattern) { return matches(pattern, channel); }) &&
         !isProcessChannel(channel);
}

bool Bridge::isOwnedElsewhere(std::string_view channel) const {
  const std::string_view id = ownerOf(channel);
  if (id.empty()) return false;
  const ClientIdentity* owner = core_.identities.find(id);
  return !owner || !owner->client;
}

void Bridge::forwardToCluster(Link& from, Ticket ticket, const Command& command) {
  if (!link_) throw Refusal(Code::Unreachable, "The broker is leaving its cluster.");
  if (!link_->hasRoomForReplies()) {
    throw Refusal(Code::BrokerFull,
                  "Too much is waiting to cross to the cluster: the broker's host is busy.");
  }
  // A request is answered by its reply.
  if (command.op.kind() != wire::OpKind::Request) from.waiting(ticket, 0);
  flushBuffered();
  forward(from.client().serial, ticket, fieldsOf(command), command.messages, true);
}

void Bridge::forwardFollowUp(const Link& from, Ticket ticket, const Command& command) {
  if (!command.messages.empty()) throw Violation("an op that takes no messages has some");
  if (link_) forward(from.client().serial, ticket, fieldsOf(command), {}, false);
}

void Bridge::copyGroupSend(Link& from, Ticket ticket, const Command& command) {
  const Messages& messages = command.messages;
  if (messages.empty()) return;
  if (!link_ || unpublished_bytes_ >= kMaxUnpublishedBytes) {
    core_.counters.uncrossed += messages.count();
    return;
  }
  if (buffered_.shouldBuffer(command.name)) {
    buffered_.add(command.name, command.ms(), messages);
    return reportBuffered();
  }
  flushBuffered();
  const bool awaited = unpublished_bytes_ >= kPublishWindowBytes;
  if (awaited) from.waiting(ticket, 0);
  forward(from.client().serial, ticket, fieldsOf(command), messages, awaited);
}

void Bridge::barrier(Link& from, Ticket ticket) {
  if (!link_ || unpublished_interests_ == 0) return;
  from.waiting(ticket, 0);
  link_->write({.kind = wire::OpKind::Barrier, .id = from.client().serial, .number = ticket});
}

void Bridge::changed(const Interest& interest) {
  if (interest.kind == InterestKind::Channel && !isClusterQueue(interest.name)) return;
  if (interest.present) ++unpublished_interests_;
  link_->write({.kind = wire::OpKind::Interest,
                .mode = static_cast<std::uint8_t>(interest.kind),
                .name = interest.name,
                .id = interest.serial,
                .amount = interest.present ? 1U : 0U});
}

// From's `amount` is what the bridge is to release once the op is published.
void Bridge::forward(std::uint32_t serial, Ticket ticket, const OpFields& op,
                     const Messages& messages, bool awaited) {
  const std::uint64_t cost =
      op.kind == wire::OpKind::GroupSend
          ? messages.bytes() + messages.lengths.size_bytes() + kSendOverheadBytes
          : 0;
  unpublished_bytes_ += cost;
  link_->write({.kind = wire::OpKind::From,
                .mode = static_cast<std::uint8_t>(awaited),
                .id = serial,
                .amount = static_cast<std::uint32_t>(cost),
                .number = ticket});
  link_->write(op, messages);
}

void Bridge::reportBuffered() {
  buffered_.reportIfDue([this](std::string_view group, std::uint64_t serial) {
    link_->write({.kind = wire::OpKind::Kept, .name = group, .number = serial});
  });
}

void Bridge::flushBuffered() {
  if (buffered_.empty()) return;
  for (const BufferedSends::Send& send : buffered_.takeAll()) {
    forward(0, 0, {.kind = wire::OpKind::GroupSend, .name = send.group, .ms = send.ttl_ms},
            {send.lengths, send.bodies}, false);
  }
}

void Bridge::sendToClient(std::uint32_t serial, const Command& command) {
  const auto client = core_.clients.find(serial);
  if (client == core_.clients.end()) return;
  OpFields fields = fieldsOf(command);
  // The bridge gives the time that is left, and clients expect the broker's clock.
  if (fields.kind == wire::OpKind::Deliver) fields.ms = after(core_.now, fields.ms);
  if (fields.kind == wire::OpKind::Refused) core_.counters.refused += fields.extra;
  static_cast<Link&>(client->second.sink).write(fields, command.messages);
}

}  // namespace headrace
