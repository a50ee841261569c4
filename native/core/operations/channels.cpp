#include "core/operations/channels.h"

#include <algorithm>
#include <utility>

#include "core/operations/calls.h"
#include "core/operations/durability.h"
#include "core/operations/identities.h"
#include "core/operations/keys.h"

namespace headrace {
namespace {

Registry<Channel>& registryOf(Core& core, ChannelKind kind) {
  return kind == ChannelKind::RequestQueue ? core.request_queues : core.channels;
}

Channel& makeChannel(Core& core, std::string_view name, ChannelKind kind) {
  core.requireRoom(core.channels.size() + core.request_queues.size() + core.group_queues.size(),
                   core.config.max_channels, "maxChannels");
  auto made =
      std::make_unique<Channel>(core.counters, name, kind, ruleFor(core.config, name, kind));
  made->next_position = core.positions_used;
  if (kind == ChannelKind::GroupQueue) return core.group_queues.add(std::move(made));
  Channel& channel = registryOf(core, kind).add(std::move(made));
  if (kind == ChannelKind::Queue) core.notifyInterest({InterestKind::Channel, name, true});
  if (kind == ChannelKind::Queue && !ownerOf(name).empty()) {
    channel.owner = &openIdentity(core, ownerOf(name));
    channel.owner->channels.pushBack(channel);
  }
  return channel;
}

bool isOverLimit(const Channel& channel) {
  return channel.count > channel.rule.capacity || channel.bytes > channel.rule.max_bytes;
}

// The newest message stays even when deliveries fill the channel, since those cannot be recalled.
void dropOldest(Core& core, Channel& channel) {
  const auto droppable = [&] { return channel.queued_count + channel.delayed_count; };
  while (isOverLimit(channel) && droppable() > 1) {
    const std::uint32_t excess =
        channel.count > channel.rule.capacity ? channel.count - channel.rule.capacity : 1;
    Span* head = channel.queue.front();
    Span* delayed = channel.delayed.front();
    if (!head || (delayed && delayed->position < head->position)) head = delayed;
    const Portion oldest = measure(*head, std::min(excess, droppable() - 1));
    finish(core, detach(core, *head, oldest), &Counters::dropped);
  }
}

bool continues(const Span& tail, const Span& span) {
  return tail.ttl_ms == span.ttl_ms && tail.deliveries == 0 && tail.call == 0 && span.call == 0 &&
         tail.position + tail.count == span.position && !tail.details && !span.details &&
         span.deliveries == 0 &&
         span.stored_id == (tail.stored_id == 0 ? 0 : tail.stored_id + tail.count);
}

void unlist(Span& span) {
  switch (span.state) {
    case SpanState::Storing:
      return span.channel->storing.remove(span);
    case SpanState::Queued:
      return span.channel->queue.remove(span);
    case SpanState::Delayed:
      return span.channel->delayed.remove(span);
    case SpanState::Reserved:
      return span.holder->reserved.remove(span);
    default:
      return span.holder->held.remove(span);
  }
}

// Takes a part of the span out of the counts of its state.
void uncount(Core& core, const Span& span, Portion part) {
  Channel& channel = *span.channel;
  if (span.holder) {
    span.holder->held_count -= part.count;
    span.holder->client.held_count -= part.count;
    span.holder->held_bytes -= part.bytes;
    channel.in_flight_count -= part.count;
    core.counters.in_flight -= part.count;
    if (span.state != SpanState::Reserved) return;
    span.holder->reserved_count -= part.count;
    span.holder->client.reserved_bytes -= storedBytes(part);
  } else if (span.state == SpanState::Queued) {
    channel.queued_count -= part.count;
    core.counters.queued -= part.count;
  } else if (span.state == SpanState::Delayed) {
    channel.delayed_count -= part.count;
    core.counters.queued -= part.count;
    core.counters.delayed -= part.count;
  } else {
    channel.storing_count -= part.count;
    core.counters.waiting -= part.count;
  }
}

void endIsolation(Core& core) {
  core.isolated_span = nullptr;
  for (const std::string& name : std::exchange(core.awaiting_isolation, {})) {
    if (Channel* channel = core.channels.find(name)) touch(core, *channel);
  }
}

// A loose span no longer counts against its channel, and is no longer stored.
void takeOut(Core& core, Span& span) {
  Channel& channel = *span.channel;
  channel.count -= span.count;
  channel.bytes -= span.bytes;
  if (span.stored_id != 0) unstore(core, std::exchange(span.stored_id, 0), span.count);
  touch(core, channel);
}

void releaseKeyOf(Core& core, const Span& span) {
  if (span.details && span.details->key) releaseKey(core, *span.details->key);
}

void putAtEnd(Core& core, Span& span, Channel& channel, Millis ttl_ms) {
  append(core, channel, span, ttl_ms);
  if (channel.rule.is_durable) store(core, span);
  enqueue(core, span);
}

const Rule& firstMatch(const Config& config, std::string_view name) {
  for (const Rule& rule : config.rules) {
    if (matches(rule.match, name)) return rule;
  }
  return config.default_rule;
}

}  // namespace

const Rule& ruleFor(const Config& config, std::string_view name, ChannelKind kind) {
  const Rule& rule = firstMatch(config, name);
  const bool is_durable =
      rule.durable && kind == ChannelKind::Queue && !isProcessChannel(name) &&
      std::none_of(config.never_durable.begin(), config.never_durable.end(),
                   [&](const std::string& pattern) { return matches(pattern, name); });
  return is_durable ? *rule.durable : rule;
}

Channel& openChannel(Core& core, std::string_view name, ChannelKind kind) {
  Channel* found = kind == ChannelKind::GroupQueue ? nullptr : registryOf(core, kind).find(name);
  Channel& channel = found ? *found : makeChannel(core, name, kind);
  touch(core, channel);
  return channel;
}

Channel* tryOpenChannel(Core& core, std::string_view name, bool ignores_limits) {
  const bool ignored_limits = core.ignores_limits;
  core.ignores_limits = ignored_limits || ignores_limits;
  Channel* channel = nullptr;
  try {
    channel = &openChannel(core, name);
  } catch (const Refusal&) {
    channel = nullptr;
  }
  core.ignores_limits = ignored_limits;
  return channel;
}

void touch(Core& core, Channel& channel) {
  if (!channel.in_touched.linked()) core.touched.pushBack(channel);
}

void removeIfUnused(Core& core, Channel& channel) {
  const bool in_use =
      channel.count > 0 || !channel.subscriptions.empty() || !channel.blocked_sends.empty();
  const bool visible = in_use && channel.kind == ChannelKind::Queue;
  if (visible && !channel.visible) ++core.counters.channels;
  if (!visible && channel.visible) --core.counters.channels;
  channel.visible = visible;
  if (in_use || !channel.memberships.empty() || channel.transactions > 0) return;

  if (channel.in_touched.linked()) core.touched.remove(channel);
  if (ClientIdentity* owner = channel.owner) {
    owner->channels.remove(channel);
    removeIfUnused(core, *owner);
  }
  if (channel.kind == ChannelKind::GroupQueue) {
    core.group_queues.erase(channel);
  } else {
    registryOf(core, channel.kind).erase(channel);
  }
}

Room roomWithinLimits(const Channel& channel) {
  const Rule& rule = channel.rule;
  // Stored messages and dead letters can take a channel past its limits.
  if (isOverLimit(channel)) return {0, 0};
  return {rule.capacity - channel.count, rule.max_bytes - channel.bytes};
}

Room roomIgnoringBlockedSends(const Channel& channel) {
  return channel.rule.drop_oldest ? Room{UINT64_MAX, channel.rule.max_bytes}
                                  : roomWithinLimits(channel);
}

Room roomIn(const Channel& channel, std::uint32_t capacity) {
  if (!channel.blocked_sends.empty()) return {0, 0};
  Room room = roomIgnoringBlockedSends(channel);
  if (capacity > 0) {
    room.count = std::min<std::uint64_t>(room.count, capacity - std::min(capacity, channel.count));
  }
  return room;
}

void append(Core& core, Channel& channel, Span& span, Millis ttl_ms) {
  span.channel = &channel;
  span.ttl_ms = ttl_ms == 0 ? channel.rule.ttl_ms : ttl_ms;
  span.position = channel.next_position;
  channel.next_position += span.count;
  core.positions_used += span.count;
  channel.count += span.count;
  channel.bytes += span.bytes;
  touch(core, channel);
}

void enqueue(Core& core, Span& span) {
  Channel& channel = *span.channel;
  const std::uint32_t count = span.count;
  Span* tail = channel.queue.back();
  if (span.scheduled) {
    delay(core, span, span.accepted_at);
  } else if (tail && continues(*tail, span) && core.pool.absorb(*tail, span)) {
    channel.queued_count += count;
    core.counters.queued += count;
  } else {
    requeue(core, span);
  }
  if (channel.rule.drop_oldest && !core.ignores_limits) dropOldest(core, channel);
}

void accept(Core& core, Channel& channel, Span& span, Millis ttl_ms) {
  append(core, channel, span, ttl_ms);
  if (channel.rule.is_durable) return acceptOnceStored(core, span);
  core.counters.accepted += span.count;
  enqueue(core, span);
}

void moveTo(Core& core, Span& span, Channel& target, Millis ttl_ms,
            std::shared_ptr<const Details> details) {
  takeOut(core, span);
  releaseKeyOf(core, span);
  span.details = std::move(details);
  span.accepted_at = core.now;
  span.spread_ms = span.deliveries = 0;
  span.maybe_poison = Poison::None;
  span.scheduled = false;
  putAtEnd(core, span, target, ttl_ms);
}

// Storing it again gives it an id that matches its new place in the order.
void becomeDue(Core& core, Span& span) {
  takeOut(core, span);
  span.scheduled = false;
  putAtEnd(core, span, *span.channel, span.ttl_ms);
}

void requeue(Core& core, Span& span) {
  Channel& channel = *span.channel;
  channel.queue.insert(span);
  span.state = SpanState::Queued;
  channel.queued_count += span.count;
  core.counters.queued += span.count;
  core.timers.set(span, span.expiry());
  touch(core, channel);
}

void delay(Core& core, Span& span, Millis until) {
  span.channel->delayed.insert(span);
  span.state = SpanState::Delayed;
  span.channel->delayed_count += span.count;
  core.counters.delayed += span.count;
  core.counters.queued += span.count;
  core.timers.set(span, std::min(until, span.expiry()));
}

void hold(Core& core, Span& span, Subscription& subscription, SpanState state) {
  span.state = state;
  span.holder = &subscription;
  subscription.held_count += span.count;
  subscription.client.held_count += span.count;
  subscription.held_bytes += span.bytes;
  span.channel->in_flight_count += span.count;
  core.counters.in_flight += span.count;
  if (span.maybe_poison == Poison::Broker && subscription.isolated) core.isolated_span = &span;
  if (state == SpanState::Reserved) {
    span.number = core.transactions.next_reservation;
    core.transactions.next_reservation += span.count;
    subscription.reserved.insert(span);
    subscription.reserved_count += span.count;
    subscription.client.reserved_bytes += storedBytes(whole(span));
  } else {
    span.number = subscription.next_number;
    subscription.next_number += span.count;
    subscription.held.insert(span);
    core.timers.set(span, after(core.now, subscription.ack_timeout_ms));
  }
}

Span& detach(Core& core, Span& span, Portion prefix) {
  uncount(core, span, prefix);
  if (&span == core.isolated_span) endIsolation(core);
  Span* taken = &span;
  if (prefix.count == span.count) {
    unlist(span);
    core.timers.cancel(span);
  } else {
    taken = &core.pool.split(span, prefix);
    if (span.state == SpanState::Queued) core.timers.set(span, span.expiry());
  }
  taken->state = SpanState::Loose;
  taken->holder = nullptr;
  return *taken;
}

void finish(Core& core, Span& span, Counter fate) {
  takeOut(core, span);
  releaseKeyOf(core, span);
  core.counters.*fate += span.count;
  if (span.call != 0) requestEnded(core, span, fate);
  core.pool.release(span);
}

}  // namespace headrace
