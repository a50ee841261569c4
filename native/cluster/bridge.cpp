#include "cluster/bridge.h"

#include <algorithm>
#include <utility>

namespace headrace {
namespace {

// Group messages on their way to NATS, past which their senders wait, and past which they stay
// here.
constexpr std::uint64_t kCrossingWindowBytes = std::uint64_t{2} * kMiB;
constexpr std::uint64_t kMaxCrossingBytes = std::uint64_t{64} * kMiB;
// What one send counts for beyond its bodies.
constexpr std::uint64_t kCrossingOverheadBytes = 256;

OpFields fieldsOf(const Command& command) {
  const wire::Op& op = command.op;
  return {op.kind(),   op.mode(),  command.name,     command.other, op.id(),
          op.amount(), op.extra(), command.number(), command.ms()};
}

}  // namespace

void Bridge::detach(const Link& link) {
  if (!isOn(link)) return;
  link_ = nullptr;
  core_.observer = nullptr;
  // Nobody is left to ask whether another broker wanted these.
  for (const UnheardSends::Send& send : unheard_.takeAll()) {
    core_.counters.uncrossed += send.lengths.size();
  }
}

bool Bridge::obey(Link& link, const Command& command) {
  const wire::OpKind kind = command.op.kind();
  if (kind == wire::OpKind::Attach && link.observer && !link_) {
    link_ = &link;
    core_.observer = this;
    return true;
  }
  if (!isOn(link)) return false;
  if (const auto serial = std::exchange(addressee_, std::nullopt)) {
    relay(*serial, command);
  } else if (kind == wire::OpKind::To) {
    addressee_ = command.op.id();
  } else if (kind == wire::OpKind::Released) {
    crossing_bytes_ -= std::min(crossing_bytes_, command.number());
    unknown_interests_ -= std::min<std::uint64_t>(unknown_interests_, command.op.amount());
    core_.counters.uncrossed += command.op.extra();
  } else if (kind == wire::OpKind::Unheard) {
    if (!command.name.empty()) unheard_.markUnheard(command.name);
    unheard_.discardUpTo(command.number());
    askAboutKept();
  } else if (kind == wire::OpKind::MayBeHeard) {
    unheard_.forgetGroups();
    forwardKept();
  } else {
    return false;
  }
  return true;
}

bool Bridge::holds(std::string_view channel) const {
  const auto& patterns = core_.config.cluster_channels;
  return std::any_of(patterns.begin(), patterns.end(),
                     [&](const std::string& pattern) { return matches(pattern, channel); }) &&
         !isProcessChannel(channel);
}

bool Bridge::isForeign(std::string_view channel) const {
  const std::string_view id = ownerOf(channel);
  if (id.empty()) return false;
  const Owner* owner = core_.owners.find(id);
  return !owner || !owner->peer;
}

void Bridge::handOver(Link& from, Ticket ticket, const Command& command) {
  if (!link_) throw Refusal(Code::Unreachable, "The broker is leaving its cluster.");
  if (!link_->hasRoomForReplies()) {
    throw Refusal(Code::BrokerFull,
                  "Too much is waiting to cross to the cluster: the broker's host is busy.");
  }
  // A request is answered by its reply.
  if (command.op.kind() != wire::OpKind::Request) from.waiting(ticket, 0);
  forwardKept();
  forward(from.peer().serial, ticket, fieldsOf(command), command.messages, true);
}

void Bridge::passOn(const Link& from, Ticket ticket, const Command& command) {
  if (!command.messages.empty()) throw Violation("an op that takes no messages has some");
  if (link_) forward(from.peer().serial, ticket, fieldsOf(command), {}, false);
}

void Bridge::copy(Link& from, Ticket ticket, const Command& command) {
  const Messages& messages = command.messages;
  if (messages.empty()) return;
  if (!link_ || crossing_bytes_ >= kMaxCrossingBytes) {
    core_.counters.uncrossed += messages.count();
    return;
  }
  if (unheard_.wouldKeep(command.name)) {
    unheard_.keep(command.name, command.ms(), messages);
    return askAboutKept();
  }
  forwardKept();
  const bool awaited = crossing_bytes_ >= kCrossingWindowBytes;
  if (awaited) from.waiting(ticket, 0);
  forward(from.peer().serial, ticket, fieldsOf(command), messages, awaited);
}

void Bridge::barrier(Link& from, Ticket ticket) {
  if (!link_ || unknown_interests_ == 0) return;
  from.waiting(ticket, 0);
  link_->tell({.kind = wire::OpKind::Barrier, .id = from.peer().serial, .number = ticket});
}

void Bridge::changed(const Interest& interest) {
  if (interest.kind == InterestKind::Channel && !holds(interest.name)) return;
  if (interest.present) ++unknown_interests_;
  link_->tell({.kind = wire::OpKind::Interest,
               .mode = static_cast<std::uint8_t>(interest.kind),
               .name = interest.name,
               .id = interest.serial,
               .amount = interest.present ? 1U : 0U});
}

// From's `amount` is what the bridge is to release once the op has crossed.
void Bridge::forward(std::uint32_t serial, Ticket ticket, const OpFields& op,
                     const Messages& messages, bool awaited) {
  const std::uint64_t cost =
      op.kind == wire::OpKind::GroupSend
          ? messages.bytes() + messages.lengths.size_bytes() + kCrossingOverheadBytes
          : 0;
  crossing_bytes_ += cost;
  link_->tell({.kind = wire::OpKind::From,
               .mode = static_cast<std::uint8_t>(awaited),
               .id = serial,
               .amount = static_cast<std::uint32_t>(cost),
               .number = ticket});
  link_->tell(op, messages);
}

void Bridge::askAboutKept() {
  unheard_.askIfDue([this](std::string_view group, std::uint64_t serial) {
    link_->tell({.kind = wire::OpKind::Kept, .name = group, .number = serial});
  });
}

void Bridge::forwardKept() {
  if (unheard_.empty()) return;
  for (const UnheardSends::Send& send : unheard_.takeAll()) {
    forward(0, 0, {.kind = wire::OpKind::GroupSend, .name = send.group, .ms = send.ttl_ms},
            {send.lengths, send.bodies}, false);
  }
}

void Bridge::relay(std::uint32_t serial, const Command& command) {
  const auto peer = core_.peers.find(serial);
  if (peer == core_.peers.end()) return;
  OpFields fields = fieldsOf(command);
  // The bridge gives the time that is left, and clients expect the broker's clock.
  if (fields.kind == wire::OpKind::Deliver) fields.ms = after(core_.now, fields.ms);
  if (fields.kind == wire::OpKind::Refused) core_.counters.refused += fields.extra;
  static_cast<Link&>(peer->second.outlet).tell(fields, command.messages);
}

}  // namespace headrace
