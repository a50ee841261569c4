#include "core/sending.h"

#include <string>

#include "core/channels.h"

namespace headrace {
namespace {

// A send on its way into a channel.
struct Offer {
  Peer& peer;
  Ticket ticket;
  Millis ttl_ms;
  Messages& rest;
  std::uint32_t& done;
  std::uint32_t capacity = 0;
};

std::uint64_t outboxBytes(const Messages& messages) {
  return messages.bytes() + kOutboxOverheadBytes * messages.count();
}

void refuse(Core& core, const Offer& offer, Portion portion, const Refusal& refusal) {
  offer.peer.outlet.refused(offer.ticket, offer.done, portion.count, refusal);
  core.counters.refused += portion.count;
  offer.done += offer.rest.take(portion).count();
}

void refuseRest(Core& core, const Offer& offer, const Refusal& refusal) {
  refuse(core, offer, {offer.rest.count(), offer.rest.bytes()}, refusal);
}

// Accepts messages until one lacks room, and returns true if it was memory that ran out.
// A waiter is first in line, and its memory is already paid for.
bool admit(Core& core, Channel& channel, const Offer& offer, bool is_waiter) {
  while (!offer.rest.empty()) {
    const std::uint32_t size = offer.rest.firstSize();
    if (size > channel.rule.max_bytes) {
      refuse(core, offer, {1, size}, noRoomFor(channel, size));
      continue;
    }
    const Room room = is_waiter ? roomIgnoringWaiters(channel) : roomIn(channel, offer.capacity);
    Messages run = offer.rest.prefix(offer.rest.measure(room.count, room.bytes));
    if (run.empty()) return false;
    if (!is_waiter) run = run.prefix(run.measure(UINT64_MAX, core.freeMemory(), kRecordBytes));
    if (run.empty()) return true;

    offer.done += offer.rest.take({run.count(), run.bytes()}).count();
    core.counters.accepted += run.count();
    while (!run.empty()) {
      enqueue(core, channel, core.store.write(channel.appender, run, core.now), offer.ttl_ms);
    }
  }
  return false;
}

void park(Core& core, Channel& channel, const Offer& offer) {
  Peer& peer = offer.peer;
  if (peer.waiting_bytes + outboxBytes(offer.rest) > core.config.max_outbox_bytes) {
    core.counters.refused += offer.rest.count();
    throw Violation("more than maxOutboxBytes (" + std::to_string(core.config.max_outbox_bytes) +
                    ") of sends are waiting for room");
  }
  Waiter& waiter = peer.waiters.try_emplace(offer.ticket, core.counters, peer, channel, offer.rest)
                       .first->second;
  waiter.ticket = offer.ticket;
  waiter.ttl_ms = offer.ttl_ms == 0 ? channel.rule.ttl_ms : offer.ttl_ms;
  waiter.done = offer.done;
  channel.waiters.pushBack(waiter);
  core.timers.set(waiter, after(core.now, waiter.ttl_ms));
  peer.waiting_bytes += outboxBytes(waiter.rest);
  core.counters.waiting += waiter.rest.count();
  peer.outlet.waiting(waiter.ticket, waiter.done);
}

Offer offerOf(Waiter& waiter) {
  return {waiter.peer, waiter.ticket, waiter.ttl_ms, waiter.rest, waiter.done};
}

void remove(Core& core, Waiter& waiter) {
  waiter.peer.waiting_bytes -= outboxBytes({waiter.lengths, waiter.bodies});
  waiter.channel.waiters.remove(waiter);
  core.timers.cancel(waiter);
  touch(core, waiter.channel);
  waiter.peer.waiters.erase(Ticket{waiter.ticket});
}

}  // namespace

void send(Core& core, Peer& peer, Ticket ticket, std::string_view name, Messages messages,
          const SendOptions& options) {
  Channel& channel = openChannel(core, name);
  // Room that came earlier in this turn belongs to the waiters, and what is left to this send.
  admitWaiters(core, channel);
  std::uint32_t done = 0;
  const Offer offer{peer,     ticket, options.ttl_ms,
                    messages, done,   options.wait ? 0 : options.capacity};
  const bool out_of_memory = admit(core, channel, offer, false);
  if (messages.empty()) return;

  if (out_of_memory || (options.wait && outboxBytes(messages) > core.freeMemory())) {
    refuseRest(core, offer, core.outOfMemory());
  } else if (options.wait) {
    park(core, channel, offer);
  } else {
    refuseRest(core, offer, noRoomFor(channel, messages.firstSize(), offer.capacity));
  }
}

void admitWaiters(Core& core, Channel& channel) {
  while (Waiter* waiter = channel.waiters.front()) {
    const std::uint32_t done_before = waiter->done;
    admit(core, channel, offerOf(*waiter), true);
    if (waiter->done == done_before) return;
    core.counters.waiting -= waiter->done - done_before;
    waiter->peer.outlet.waiting(waiter->ticket, waiter->done);
    if (!waiter->rest.empty()) return;
    remove(core, *waiter);
  }
}

void refuseWaiter(Core& core, Waiter& waiter, const Refusal& refusal) {
  core.counters.waiting -= waiter.rest.count();
  refuseRest(core, offerOf(waiter), refusal);
  remove(core, waiter);
}

void cancelSend(Core& core, Peer& peer, Ticket ticket) {
  const auto found = peer.waiters.find(ticket);
  if (found == peer.waiters.end()) return;
  refuseWaiter(core, found->second, {Code::Closed, "The sender cancelled the message."});
}

Refusal noRoomFor(const Channel& channel, std::uint32_t size, std::uint32_t capacity) {
  const Rule& rule = channel.rule;
  if (capacity == 0 || capacity > rule.capacity) capacity = rule.capacity;
  const std::string name = inQuotes(channel.name);
  if (size > rule.max_bytes) {
    return {Code::MessageTooLarge, "A message of " + std::to_string(size) +
                                       " bytes can never fit channel " + name + ", which holds " +
                                       std::to_string(rule.max_bytes) + ". Raise its maxBytes."};
  }
  return {Code::ChannelFull,
          "Channel " + name + " is full: it holds " + std::to_string(channel.count) + " of " +
              std::to_string(capacity) + " messages and " + std::to_string(channel.bytes) + " of " +
              std::to_string(rule.max_bytes) +
              " bytes. Consume faster, send with `wait: true`, or raise its capacity or maxBytes."};
}

}  // namespace headrace
