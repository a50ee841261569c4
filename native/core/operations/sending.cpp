#include "core/operations/sending.h"

#include <algorithm>
#include <limits>
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "core/operations/channels.h"
#include "core/operations/durability.h"
#include "core/operations/failures.h"
#include "core/operations/keys.h"
#include "core/operations/lanes.h"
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
  SendOptions& options;
  Messages& rest;
  SendProgress& progress;

  // Some of its messages have an outcome, or will with the next commit.
  void advance(Portion portion) const {
    progress.done += rest.take(portion).count();
    options.keys.drop(portion.count);
  }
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
  offer.advance(portion);
}

bool isDuplicate(const Core& core, const Client& client, std::string_view channel,
                 const SendOptions& options) {
  if (options.replacement > 0) return isRepeatedReplacement(core, client, channel, options);
  return !options.keys.empty() && findKey(core, channel, options.keys.first);
}

std::uint32_t nextKnownDuplicate(const SendProgress& progress, std::uint32_t index) {
  const auto next = std::lower_bound(progress.duplicates.begin(), progress.duplicates.end(), index);
  return next == progress.duplicates.end() ? UINT32_MAX : *next;
}

void noteDuplicates(const Core& core, BlockedSend& blocked) {
  blocked.progress.duplicates.clear();
  Keys keys = blocked.options.replacement == 0 ? blocked.options.keys : Keys{};
  for (std::uint32_t index = blocked.progress.done; !keys.empty(); ++index, keys.drop(1)) {
    if (findKey(core, blocked.channel.name, keys.first))
      blocked.progress.duplicates.push_back(index);
  }
}

// The offer's first messages for which `holds` does, given the size and whether it is a duplicate.
template <typename Holds>
Portion measureWhile(const Core& core, const Channel& channel, const Offer& offer, Holds holds) {
  Portion portion;
  SendOptions options = offer.options;
  for (const std::uint32_t length : offer.rest.lengths) {
    const std::uint32_t index = offer.progress.done + portion.count;
    if (!holds(sizeOf(length), nextKnownDuplicate(offer.progress, index) == index ||
                                   isDuplicate(core, offer.client, channel.name, options)))
      break;
    portion = {portion.count + 1, portion.bytes + sizeOf(length)};
    options.keys.drop(1);
  }
  return portion;
}

// Passes over the first messages whose keys are in use, and returns whether there were any.
bool skipDuplicates(Core& core, const Channel& channel, const Offer& offer) {
  const Portion skipped = measureWhile(
      core, channel, offer, [](std::uint32_t, bool is_duplicate) { return is_duplicate; });
  if (skipped.count == 0) return false;
  const std::uint32_t first = offer.progress.done;
  Keys keys = offer.options.keys;
  core.counters.duplicates += skipped.count;
  offer.advance(skipped);
  // A message that one repeats may not be stored yet, and may then be refused.
  if (channel.transactions == 0 && !offer.progress.is_deferred) {
    offer.client.sink.duplicates(offer.ticket, first, skipped.count);
    return true;
  }
  deferAnswer(offer, offer.progress.done);
  std::vector<std::string> texts;
  for (; texts.size() < skipped.count; keys.drop(1)) texts.emplace_back(keys.first);
  auto tell = [&core, &client = offer.client, ticket = offer.ticket, first, name = channel.name,
               texts = std::move(texts),
               replacement = offer.options.replacement](ClientSink& sink, const Refusal* failure) {
    if (!failure) return sink.duplicates(ticket, first, static_cast<std::uint32_t>(texts.size()));
    for (std::uint32_t index = 0; index < texts.size(); ++index) {
      // A key that outlasts the failed commit belongs to a message that was stored before it.
      if (isDuplicate(core, client, name, {.keys = {texts[index]}, .replacement = replacement})) {
        sink.duplicates(ticket, first + index, 1);
      } else {
        sink.refused(ticket, first + index, 1, *failure);
      }
    }
  };
  answerOnceStored(core, {.client = offer.client.serial, .tell = std::move(tell), .is_send = true});
  return true;
}

// A duplicate needs no room, and so is never refused.
void refuseRest(Core& core, const Channel& channel, const Offer& offer, const Refusal& refusal) {
  const auto is_new = [](std::uint32_t, bool is_duplicate) { return !is_duplicate; };
  while (!offer.rest.empty()) {
    if (!skipDuplicates(core, channel, offer))
      refuse(core, offer, measureWhile(core, channel, offer, is_new), refusal);
  }
}

// Refuses the first message, and those straight behind it that are over `room_bytes` too. A smaller
// one may still fit, and one that could never fit has a refusal of its own.
void refuseLarger(Core& core, const Channel& channel, const Offer& offer, std::uint64_t room_bytes,
                  const Refusal& refusal) {
  bool is_first = true;
  const auto is_larger = [&](std::uint32_t size, bool is_duplicate) {
    return std::exchange(is_first, false) ||
           (!is_duplicate && size > room_bytes && size <= channel.rule.max_bytes);
  };
  refuse(core, offer, measureWhile(core, channel, offer, is_larger), refusal);
}

void takeReplacement(Core& core, Channel& channel, const Offer& offer, Span& span) {
  noteReplacement(core, offer.client, channel, offer.options, span);
  // With nothing to replace, it is like any other, and may be merged away.
  const bool is_pending = span.replacement == Replacement::Pending;
  if (acceptSent(core, channel, span, offer.options.ttl_ms))
    offer.client.sink.replaced(offer.ticket);
  if (!channel.rule.is_durable) return;
  if (is_pending) return confirmReplacementOnceStored(core, offer.client, offer.ticket, span);
  confirmOnceStored(core, offer.client, offer.ticket, 0, 1);
}

// `run` is a prefix of the offer that has room. With keys, it may take only a part of that.
void take(Core& core, Channel& channel, const Offer& offer, Messages run) {
  const SendOptions& options = offer.options;
  NewKeys keys = options.keys.empty() ? NewKeys{} : claimKeys(core, channel, run, options);
  if (keys.page) run = run.prefix(run.measure(keys.count, UINT64_MAX));
  const Portion taken{run.count(), run.bytes()};
  if (channel.rule.is_durable) {
    deferAnswer(offer, offer.progress.done + run.count());
    if (options.replacement == 0)
      confirmOnceStored(core, offer.client, offer.ticket, offer.progress.done, run.count());
  }
  while (!run.empty()) {
    Span& span = channel.rule.is_durable ? writeToStore(core, channel.appender, run)
                                         : core.pool.write(channel.appender, run, core.now);
    span.accepted_at += options.delay_ms;
    span.scheduled = options.delay_ms > 0;
    if (!options.lane.isPlain()) joinLane(core, channel, span, options.lane);
    if (keys.page) {
      giveKeys(span, keys);
    } else if (options.failure) {
      span.details = detailsWith(core, *options.failure, nullptr);
    }
    if (options.replacement > 0) {
      takeReplacement(core, channel, offer, span);
    } else {
      acceptSent(core, channel, span, options.ttl_ms);
    }
  }
  offer.advance(taken);
}

Room roomForNewSend(const Core& core, const Channel& channel, const SendOptions& options) {
  const Room room = roomIn(channel, options.capacity);
  return {std::min(room.count, roomInLane(core, channel, options.lane.name)), room.bytes};
}

// It is first in line.
Room roomFor(const BlockedSend& blocked) {
  Room room = roomIgnoringBlockedSends(blocked.channel);
  if (blocked.lane) room.count = std::min(room.count, roomIgnoringBlockedSends(*blocked.lane));
  return room;
}

// Accepts messages until one lacks room, and returns true if it was memory that ran out. The memory
// of a send that was `blocked` is already paid for.
bool admit(Core& core, Channel& channel, const Offer& offer, const BlockedSend* blocked) {
  const bool has_keys = !offer.options.keys.empty();
  while (!offer.rest.empty()) {
    if (has_keys && skipDuplicates(core, channel, offer)) continue;
    const std::uint32_t size = offer.rest.firstSize();
    const std::uint64_t disk_bytes = channel.rule.is_durable ? roomToStore(core) : UINT64_MAX;
    if (size + kStoredOverheadBytes > disk_bytes) {
      refuseRest(core, channel, offer, cannotStore(core));
      break;
    }
    if (size > channel.rule.max_bytes) {
      refuse(core, offer, {1, size}, noRoomFor(channel, size));
      continue;
    }
    Room room = blocked ? roomFor(*blocked) : roomForNewSend(core, channel, offer.options);
    if (offer.options.replacement > 0 && !channel.rule.drop_oldest)
      room = roomToReplace(core, channel, offer.options).value_or(room);
    // A durable channel takes every dead letter.
    if (offer.options.failure && channel.rule.is_durable) room = {UINT64_MAX, UINT64_MAX};
    if (has_keys) {
      const std::uint32_t done = offer.progress.done;
      room.count = std::min<std::uint64_t>(
          {room.count, KeyPage::kMaxKeys, nextKnownDuplicate(offer.progress, done) - done});
    }
    Messages run = offer.rest.prefix(offer.rest.measure(room.count, room.bytes));
    if (run.empty()) return false;
    run = run.prefix(run.measure(UINT64_MAX, disk_bytes, kStoredOverheadBytes));
    if (!blocked) run = run.prefix(run.measure(UINT64_MAX, core.freeMemory(), kRecordBytes));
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
  noteDuplicates(core, blocked);
  channel.blocked_sends.pushBack(blocked);
  if (hasCapacity(channel, blocked.lane_name)) {
    blocked.lane = &openLane(core, channel, blocked.lane_name);
    blocked.lane->blocked_sends.pushBack(blocked);
    awaitLane(blocked);
    reviewLane(core, *blocked.lane);
  }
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
  Channel& channel = blocked.channel;
  (blocked.awaits_lane ? channel.lane_index->blocked_sends : channel.blocked_sends).remove(blocked);
  if (Lane* lane = blocked.lane) {
    lane->blocked_sends.remove(blocked);
    reviewLane(core, *lane);
  }
  core.timers.cancel(blocked);
  touch(core, channel);
  blocked.client.blocked_sends.erase(Ticket{blocked.ticket});
}

// "3 of 10", or "3" where there is no limit.
template <typename Integer>
std::string amountOfLimit(Integer amount, Integer limit) {
  if (limit == std::numeric_limits<Integer>::max()) return std::to_string(amount);
  return std::to_string(amount) + " of " + std::to_string(limit);
}

// Why a new send's next message, which is of this size, finds no room.
Refusal noRoomFor(const Core& core, const Channel& channel, const SendOptions& options,
                  std::uint32_t size) {
  const std::string_view name = options.lane.name;
  const Lane* lane = hasCapacity(channel, name) ? core.lanes.find(channel, name) : nullptr;
  if (!lane || roomIgnoringBlockedSends(*lane) > 0)
    return noRoomFor(channel, size, options.capacity);
  return {Code::ChannelFull,
          "Lane " + inQuotes(name) + " of channel " + inQuotes(channel.name) +
              " is full: it holds " + amountOfLimit(lane->count, channel.rule.lane_capacity) +
              " messages. Consume faster, send with `wait: true`, or raise lanes.capacity."};
}

}  // namespace

void send(Core& core, Client& client, Ticket ticket, std::string_view name, Messages messages,
          SendOptions options) {
  if (options.wait) options.capacity = 0;
  Channel& channel = openChannel(core, name);
  // Room that came earlier in this turn belongs to the blocked sends, and what is left to this
  // send.
  admitBlockedSends(core, channel);
  const std::uint64_t bytes = outboxBytes(messages) + memoryFor(options.keys, messages);
  if (bytes > core.freeMemory()) freeMemoryFor(core, bytes);
  SendProgress progress;
  const Offer offer{client, ticket, options, messages, progress};
  for (;;) {
    const bool out_of_memory = admit(core, channel, offer, nullptr);
    if (messages.empty()) return;
    const std::uint64_t memory = core.freeMemory();
    if (out_of_memory) {
      refuseLarger(core, channel, offer, memory - std::min<std::uint64_t>(memory, kRecordBytes),
                   core.outOfMemory());
    } else if (!options.wait) {
      const Room room = roomForNewSend(core, channel, options);
      const Refusal full = noRoomFor(core, channel, options, messages.firstSize());
      if (room.count == 0) return refuseRest(core, channel, offer, full);
      refuseLarger(core, channel, offer, room.bytes, full);
    } else if (outboxBytes(messages) > memory) {
      return refuseRest(core, channel, offer, core.outOfMemory());
    } else {
      return blockSend(core, channel, offer);
    }
  }
}

void admitBlockedSends(Core& core, Channel& channel) {
  while (BlockedSend* blocked = channel.blocked_sends.front()) {
    const SendProgress& progress = blocked->progress;
    const std::uint32_t done_before = progress.done;
    admit(core, channel, offerOf(*blocked), blocked);
    core.counters.waiting -= progress.done - done_before;
    if (progress.done > done_before && !progress.is_deferred)
      blocked->client.sink.waiting(blocked->ticket, progress.done);
    if (blocked->rest.empty()) {
      remove(core, *blocked);
    } else if (blocked->lane && roomIgnoringBlockedSends(*blocked->lane) == 0) {
      awaitLane(*blocked);
    } else {
      return;
    }
  }
}

void reviewDuplicates(const Core& core, Channel& channel) {
  for (BlockedSend& blocked : channel.blocked_sends) noteDuplicates(core, blocked);
  if (!channel.lane_index) return;
  for (BlockedSend& blocked : channel.lane_index->blocked_sends) noteDuplicates(core, blocked);
}

void refuseBlockedSend(Core& core, BlockedSend& blocked, const Refusal& refusal) {
  core.counters.waiting -= blocked.rest.count();
  refuseRest(core, blocked.channel, offerOf(blocked), refusal);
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
