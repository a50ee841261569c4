#pragma once

#include <algorithm>
#include <unordered_map>
#include <vector>

#include "core/model/core.h"
#include "core/operations/keys.h"
#include "core/operations/reclaiming.h"
#include "core/operations/room.h"
#include "link/link.h"
#include "test/support/check.h"
#include "test/support/lane_audit.h"

// Recounts the core from its lists.
namespace headrace::test {

inline void auditKey(const Core& core, const Span& span, KeyRef key) {
  const std::vector<KeyRef> all = messagesWith(core, findKey(core, span.channel->name, key.text()));
  check(std::count(all.begin(), all.end(), key) == 1 && &key.span() == &span,
        "a key finds its message");
  check((span.replacement != Replacement::Pending) || span.state == SpanState::Storing,
        "a replacement is made when it is accepted");
  if (span.replacement != Replacement::Behind) return;
  check(!span.holder, "a replacement does not run beside what it replaces");
  check(std::any_of(all.begin(), all.end(),
                    [](KeyRef other) { return other.span().replacement == Replacement::None; }),
        "a replacement waits for something");
}

inline void auditKeys(const Core& core, KeyPage& page) {
  KeySet covered = 0;
  for (const Span* span : page.spans) {
    check(span->keys == &page && span->state != SpanState::Loose &&
              (covered & keySetOf(*span)) == 0 && span->channel->name == page.channel,
          "a page knows the spans that have its keys");
    covered |= keySetOf(*span);
    check(measureByKeys(*span, span->count).bytes == span->bytes,
          "a page knows the sizes of its messages");
    forEachNumber(keySetOf(*span), [&](std::uint32_t number) {
      auditKey(core, *span, {&page, number});
    });
  }
  check(covered == page.with_message, "a page knows which of its keys have messages");
  check(covered != 0 || page.shared != 0 || core.timers.dueOf(page) != kNever, "a page will end");
}

template <typename Spans>
std::uint64_t countSpans(const Spans& spans, SpanState state, std::uint64_t& bytes) {
  std::uint64_t count = 0;
  std::uint64_t next_position = 0;
  for (const Span& span : spans) {
    check(span.state == state && span.count > 0, "a span is in the list that its state names");
    check(span.offset + storedBytes(whole(span)) <= span.chunk->used, "a span is in its chunk");
    check(hasBodies(span) || state == SpanState::Queued || state == SpanState::Delayed ||
              state == SpanState::Withheld ||
              (state == SpanState::InFlight && (span.count == 1 || isAbsent(span.holder->client))),
          "a span that must be read or split is in memory");
    check(span.isStored() || !span.channel->rule.is_durable, "a durable span is stored");
    check(span.holder || span.position >= next_position, "a queue is in order");
    check(span.replacement == Replacement::None || (span.keys && span.count == 1),
          "a replacement is one message with a key");
    next_position = span.position + span.count;
    count += span.count;
    bytes += span.bytes;
  }
  return count;
}

inline bool isBeingRead(const Span& span) {
  if (hasBodies(span)) return false;
  const Block& block = blockOf(span);
  return block.buffer || block.list == BlockList::Wanted || block.list == BlockList::Unreadable;
}

inline bool holdsBlocks(const Channel& channel) {
  bool holds = false;
  const auto look = [&](const auto& spans) {
    for (const Span& span : spans) holds = holds || span.chunk->is_block;
  };
  for (const SpanQueue* waiting : channel.waitingLists()) look(*waiting);
  for (const Subscription& subscription : channel.subscriptions) {
    look(subscription.held);
    look(subscription.reserved);
  }
  return holds;
}

// `next` is the span that its limits let start next, if any.
inline void auditChannel(const Channel& channel, const Span* next, Counters& sum) {
  std::uint64_t bytes = 0;
  const std::uint64_t queued = countSpans(channel.queue, SpanState::Queued, bytes);
  const std::uint64_t delayed = countSpans(channel.delayed, SpanState::Delayed, bytes);
  const std::uint64_t storing = countSpans(channel.storing, SpanState::Storing, bytes);
  const std::uint64_t withheld = countSpans(channel.withheld, SpanState::Withheld, bytes);
  std::uint64_t held = 0;
  for (const Subscription& subscription : channel.subscriptions) {
    const std::uint64_t reserved = countSpans(subscription.reserved, SpanState::Reserved, bytes);
    const std::uint64_t own = reserved + countSpans(subscription.held, SpanState::InFlight, bytes);
    check(own == subscription.held_count && reserved == subscription.reserved_count,
          "a subscription counts what it holds");
    const bool hungry =
        subscription.active && own == 0 && subscription.credit > subscription.next_number;
    check(!hungry || subscription.rotation_state != RotationState::None,
          "an idle subscriber is in the rotation");
    held += own;
    if (!isAbsent(subscription.client)) ++sum.subscriptions;
  }
  check(queued == channel.queued_count && held == channel.in_flight_count &&
            delayed == channel.delayed_count && storing == channel.storing_count &&
            storing + queued + delayed + withheld + held == channel.count && bytes == channel.bytes,
        "a channel counts what it holds");
  // Dead letters from the disk may take it one span past them.
  check(channel.rule.drop_oldest || channel.rule.is_durable || holdsBlocks(channel) ||
            (channel.count <= channel.rule.capacity && bytes <= channel.rule.max_bytes),
        "a channel is within its limits");
  for (const BlockedSend& blocked : channel.blocked_sends) sum.waiting += blocked.rest.count();
  if (channel.lane_index) {
    for (const BlockedSend& blocked : channel.lane_index->blocked_sends)
      sum.waiting += blocked.rest.count();
  }
  sum.waiting += storing;
  sum.delayed += delayed;
  sum.queued += queued + delayed + withheld;
  sum.in_flight += held;
  sum.channels += channel.visible ? 1 : 0;
  if (channel.kind != ChannelKind::GroupQueue) sum.memberships += channel.memberships.size();

  if (channel.in_touched.linked()) return;
  check(!next || channel.ready.empty() || isBeingRead(*next), "nothing is left to deliver");
  check(channel.count > 0 || !channel.subscriptions.empty() || !channel.memberships.empty() ||
            channel.transactions > 0 || channel.isPaused() ||
            (channel.gate && channel.gate->starts.count() > 0) ||
            (channel.lane_index && channel.lane_index->lane_count > 0),
        "an unused channel is gone");
  if (const BlockedSend* blocked = channel.blocked_sends.front()) {
    const Room room = roomIgnoringBlockedSends(channel);
    check(room.count == 0 || room.bytes < blocked->rest.firstSize(), "no sender waits in vain");
    check(!blocked->lane || blocked->lane->count < channel.rule.lane_capacity,
          "a full lane holds up no other");
  }
}

inline void auditSuspects(const Client& client) {
  std::uint64_t count = 0;
  for (const auto& entry : client.subscriptions) {
    for (const HeldSpans* held : {&entry.second.held, &entry.second.reserved}) {
      for (const Span& span : *held) count += span.maybe_poison == Poison::None ? 0 : span.count;
    }
  }
  check(count == client.suspects.count, "a client counts its suspects");
}

inline void auditChannels(const Core& core, Counters& sum) {
  std::unordered_map<const Channel*, std::vector<const Lane*>> lanes;
  for (std::size_t slot = 0; slot < core.lanes.slots().slotCount(); ++slot) {
    if (const Lane* lane = core.lanes.slots().at(slot)) lanes[&lane->channel].push_back(lane);
  }
  std::uint64_t lane_bytes = 0;
  for (const SlotTable<Channel>* table : core.channelTables()) {
    for (std::size_t slot = 0; slot < table->slotCount(); ++slot) {
      const Channel* channel = table->at(slot);
      if (!channel) continue;
      const auto own = lanes.extract(channel);
      const LaneAudit limits(core, *channel, own ? own.mapped() : std::vector<const Lane*>());
      lane_bytes += limits.stored_name_bytes;
      auditChannel(*channel, limits.next(), sum);
    }
  }
  check(lanes.empty(), "no lane outlasts its channel");
  check(lane_bytes == core.transactions.lane_bytes, "the reserve counts the names of lanes");
}

inline void audit(const Core& core) {
  Counters sum;
  auditChannels(core, sum);
  for (std::size_t slot = 0; slot < core.keys.pages().slotCount(); ++slot) {
    if (KeyPage* page = core.keys.pages().at(slot)) auditKeys(core, *page);
  }
  for (const auto& client : core.clients) {
    if (!static_cast<const Link&>(client.second.sink).internal) ++sum.clients;
    auditSuspects(client.second);
  }
  const Counters& is = core.counters;
  check(is.queued == sum.queued && is.in_flight == sum.in_flight && is.waiting == sum.waiting &&
            is.delayed == sum.delayed,
        "the message gauges match the queues");
  check(is.channels == sum.channels && is.subscriptions == sum.subscriptions &&
            is.memberships == sum.memberships && is.clients == sum.clients,
        "the other gauges match the tables");
  check(is.accepted == is.queued + is.in_flight + is.consumed + is.expired + is.dropped + is.purged,
        "the counters add up");
}

}  // namespace headrace::test
