#include "core/operations/sending.h"

#include <algorithm>
#include <limits>
#include <memory>
#include <string>
#include <utility>

#include "core/operations/channels.h"
#include "core/operations/durability.h"
#include "core/operations/failures.h"
#include "core/operations/keys.h"
#include "core/operations/moves.h"
#include "core/operations/paging.h"
#include "core/operations/replacing.h"
#include "core/operations/room.h"
#include "core/operations/storing.h"

namespace headrace {
namespace {

// A send on its way into a channel.
struct Offer {
  Client& client;
  Ticket ticket;
  const SendOptions& options;
  Messages& rest;
  SendProgress& progress;
};

std::uint64_t outboxBytes(const Messages& messages) {
  return messages.bytes() + kOutboxOverheadBytes * messages.count();
}

// Tells the sender that the answers for its messages up to `end` wait for the disk.
void deferAnswer(const Offer& offer, std::uint32_t end) {
  offer.client.sink.storing(offer.ticket, end, std::exchange(offer.progress.is_deferred, true));
}

void refuse(Core& core, const Offer& offer, Portion portion, const Refusal& refusal) {
  const auto tell = [ticket = offer.ticket, first = offer.progress.done, portion, refusal](
                        ClientSink& sink, const Refusal*) {
    sink.refused(ticket, first, portion.count, refusal);
  };
  // A refusal implies that the messages before it were accepted.
  if (offer.progress.is_deferred) {
    deferAnswer(offer, offer.progress.done + portion.count);
    answerOnceStored(core, {.client = offer.client.serial, .tell = tell, .is_send = true});
  } else {
    tell(offer.client.sink, nullptr);
  }
  core.counters.refused += portion.count;
  offer.progress.done += offer.rest.take(portion).count();
}

void refuseRest(Core& core, const Offer& offer, const Refusal& refusal) {
  refuse(core, offer, {offer.rest.count(), offer.rest.bytes()}, refusal);
}

// Refuses the first message, and those straight behind it that are over `room_bytes` too. A smaller
// one may still fit, and one that could never fit has a refusal of its own.
void refuseLarger(Core& core, const Channel& channel, const Offer& offer, std::uint64_t room_bytes,
                  const Refusal& refusal) {
  Portion portion{1, offer.rest.firstSize()};
  for (const std::uint32_t length : offer.rest.lengths.subspan(1)) {
    if (sizeOf(length) <= room_bytes || sizeOf(length) > channel.rule.max_bytes) break;
    portion = {portion.count + 1, portion.bytes + sizeOf(length)};
  }
  refuse(core, offer, portion, refusal);
}

bool isDuplicate(const Core& core, const Client& client, std::string_view channel,
                 const SendOptions& options) {
  if (options.replacement > 0) return isRepeatedReplacement(core, client, channel, options);
  return !options.key.empty() && findKey(core, channel, options.key);
}

// Ends the send if its key is in use.
bool skipDuplicate(Core& core, const Channel& channel, const Offer& offer) {
  if (!isDuplicate(core, offer.client, channel.name, offer.options)) return false;
  ++core.counters.duplicates;
  offer.progress.done += offer.rest.take({1, offer.rest.bytes()}).count();
  // The message that it repeats may not be stored yet, and may then be refused.
  if (channel.transactions == 0) {
    offer.client.sink.duplicate(offer.ticket);
    return true;
  }
  deferAnswer(offer, offer.progress.done);
  const auto tell = [&core, &client = offer.client, ticket = offer.ticket, name = channel.name,
                     key = std::string(offer.options.key), replacement = offer.options.replacement](
                        ClientSink& sink, const Refusal* failure) {
    // A key that outlasts the failed commit belongs to a message that was stored before it.
    if (failure && !isDuplicate(core, client, name, {.key = key, .replacement = replacement}))
      return sink.refused(ticket, 0, 1, *failure);
    sink.duplicate(ticket);
  };
  answerOnceStored(core, {.client = offer.client.serial, .tell = tell, .is_send = true});
  return true;
}

void takeReplacement(Core& core, Channel& channel, const Offer& offer, Span& span) {
  noteReplacement(core, offer.client, channel, offer.options, span);
  if (acceptSent(core, channel, span, offer.options.ttl_ms))
    offer.client.sink.replaced(offer.ticket);
  if (channel.rule.is_durable) confirmReplacementOnceStored(core, offer.client, offer.ticket, span);
}

// `run` is a prefix of the offer that has room.
void take(Core& core, Channel& channel, const Offer& offer, Messages run) {
  const SendOptions& options = offer.options;
  if (channel.rule.is_durable) {
    deferAnswer(offer, offer.progress.done + run.count());
    if (options.replacement == 0)
      confirmOnceStored(core, offer.client, offer.ticket, offer.progress.done, run.count());
  }
  offer.progress.done += offer.rest.take({run.count(), run.bytes()}).count();
  while (!run.empty()) {
    Span& span = channel.rule.is_durable ? writeToStore(core, channel.appender, run)
                                         : core.pool.write(channel.appender, run, core.now);
    span.accepted_at += options.delay_ms;
    span.scheduled = options.delay_ms > 0;
    if (!options.key.empty()) {
      claimKey(core, channel, options.key, span);
    } else if (options.failure) {
      span.details = detailsWith(core, *options.failure, nullptr);
    }
    if (options.replacement > 0) return takeReplacement(core, channel, offer, span);
    acceptSent(core, channel, span, options.ttl_ms);
  }
}

// Accepts messages until one lacks room, and returns true if it was memory that ran out.
// A blocked send is first in line, and its memory is already paid for.
bool admit(Core& core, Channel& channel, const Offer& offer, bool was_blocked) {
  if (offer.rest.empty() || skipDuplicate(core, channel, offer)) return false;
  while (!offer.rest.empty()) {
    const std::uint32_t size = offer.rest.firstSize();
    const std::uint64_t disk_bytes = channel.rule.is_durable ? roomToStore(core) : UINT64_MAX;
    if (size + kStoredOverheadBytes > disk_bytes) {
      refuseRest(core, offer, cannotStore(core));
      break;
    }
    if (size > channel.rule.max_bytes) {
      refuse(core, offer, {1, size}, noRoomFor(channel, size));
      continue;
    }
    Room room =
        was_blocked ? roomIgnoringBlockedSends(channel) : roomIn(channel, offer.options.capacity);
    if (offer.options.replacement > 0 && !channel.rule.drop_oldest)
      room = roomToReplace(core, channel, offer.options).value_or(room);
    // A durable channel takes every dead letter.
    if (offer.options.failure && channel.rule.is_durable) room = {UINT64_MAX, UINT64_MAX};
    Messages run = offer.rest.prefix(offer.rest.measure(room.count, room.bytes));
    if (run.empty()) return false;
    run = run.prefix(run.measure(UINT64_MAX, disk_bytes, kStoredOverheadBytes));
    if (!was_blocked) run = run.prefix(run.measure(UINT64_MAX, core.freeMemory(), kRecordBytes));
    if (run.empty()) return true;
    take(core, channel, offer, run);
  }
  return false;
}

void blockSend(Core& core, Channel& channel, const Offer& offer) {
  Client& client = offer.client;
  if (client.waiting_bytes + outboxBytes(offer.rest) > core.config.max_outbox_bytes) {
    core.counters.refused += offer.rest.count();
    throw Violation("more than maxOutboxBytes (" + std::to_string(core.config.max_outbox_bytes) +
                    ") of sends are waiting for room");
  }
  BlockedSend& blocked =
      client.blocked_sends
          .try_emplace(offer.ticket, core.counters, client, channel, offer.rest, offer.options)
          .first->second;
  blocked.ticket = offer.ticket;
  if (blocked.options.ttl_ms == 0) blocked.options.ttl_ms = channel.rule.ttl_ms;
  blocked.progress = offer.progress;
  channel.blocked_sends.pushBack(blocked);
  core.timers.set(blocked, after(core.now, blocked.options.ttl_ms));
  client.waiting_bytes += outboxBytes(blocked.rest);
  core.counters.waiting += blocked.rest.count();
  if (!blocked.progress.is_deferred) client.sink.waiting(blocked.ticket, blocked.progress.done);
}

Offer offerOf(BlockedSend& blocked) {
  return {blocked.client, blocked.ticket, blocked.options, blocked.rest, blocked.progress};
}

void remove(Core& core, BlockedSend& blocked) {
  blocked.client.waiting_bytes -= outboxBytes({blocked.lengths, blocked.bodies});
  blocked.channel.blocked_sends.remove(blocked);
  core.timers.cancel(blocked);
  touch(core, blocked.channel);
  blocked.client.blocked_sends.erase(Ticket{blocked.ticket});
}

// "3 of 10", or "3" where there is no limit.
template <typename Integer>
std::string amountOfLimit(Integer amount, Integer limit) {
  if (limit == std::numeric_limits<Integer>::max()) return std::to_string(amount);
  return std::to_string(amount) + " of " + std::to_string(limit);
}

}  // namespace

void send(Core& core, Client& client, Ticket ticket, std::string_view name, Messages messages,
          SendOptions options) {
  if (options.wait) options.capacity = 0;
  Channel& channel = openChannel(core, name);
  // Room that came earlier in this turn belongs to the blocked sends, and what is left to this
  // send.
  admitBlockedSends(core, channel);
  if (outboxBytes(messages) > core.freeMemory()) freeMemoryFor(core, outboxBytes(messages));
  SendProgress progress;
  const Offer offer{client, ticket, options, messages, progress};
  for (;;) {
    const bool out_of_memory = admit(core, channel, offer, false);
    if (messages.empty()) return;
    const std::uint64_t memory = core.freeMemory();
    if (out_of_memory) {
      refuseLarger(core, channel, offer, memory - std::min<std::uint64_t>(memory, kRecordBytes),
                   core.outOfMemory());
    } else if (!options.wait) {
      const Room room = roomIn(channel, offer.options.capacity);
      const Refusal full = noRoomFor(channel, messages.firstSize(), offer.options.capacity);
      if (room.count == 0) return refuseRest(core, offer, full);
      refuseLarger(core, channel, offer, room.bytes, full);
    } else if (outboxBytes(messages) > memory) {
      return refuseRest(core, offer, core.outOfMemory());
    } else {
      return blockSend(core, channel, offer);
    }
  }
}

void admitBlockedSends(Core& core, Channel& channel) {
  while (BlockedSend* blocked = channel.blocked_sends.front()) {
    const SendProgress& progress = blocked->progress;
    const std::uint32_t done_before = progress.done;
    admit(core, channel, offerOf(*blocked), true);
    if (progress.done == done_before) return;
    core.counters.waiting -= progress.done - done_before;
    if (!progress.is_deferred) blocked->client.sink.waiting(blocked->ticket, progress.done);
    if (!blocked->rest.empty()) return;
    remove(core, *blocked);
  }
}

void refuseBlockedSend(Core& core, BlockedSend& blocked, const Refusal& refusal) {
  core.counters.waiting -= blocked.rest.count();
  refuseRest(core, offerOf(blocked), refusal);
  remove(core, blocked);
}

void cancelSend(Core& core, Client& client, Ticket ticket) {
  const auto found = client.blocked_sends.find(ticket);
  if (found == client.blocked_sends.end()) return;
  refuseBlockedSend(core, found->second, {Code::Closed, "The sender cancelled the message."});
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
          "Channel " + name + " is full: it holds " + amountOfLimit(channel.count, capacity) +
              " messages and " + amountOfLimit(channel.bytes, rule.max_bytes) +
              " bytes. Consume faster, send with `wait: true`, or raise its capacity or maxBytes."};
}

}  // namespace headrace
