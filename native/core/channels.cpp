#include "core/channels.h"

#include <algorithm>

#include "core/calls.h"
#include "core/identities.h"

namespace headrace {
namespace {

Registry<Channel>& registryOf(Core& core, ChannelKind kind) {
  return kind == ChannelKind::RequestQueue ? core.request_queues : core.channels;
}

Channel& makeChannel(Core& core, std::string_view name, ChannelKind kind) {
  core.requireRoom(core.channels.size() + core.request_queues.size() + core.group_queues.size(),
                   core.config.max_channels, "maxChannels");
  auto made = std::make_unique<Channel>(core.counters, name, kind, ruleFor(core.config, name));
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
  while (isOverLimit(channel) && channel.count - channel.in_flight_count > 1) {
    const std::uint32_t excess =
        channel.count > channel.rule.capacity ? channel.count - channel.rule.capacity : 1;
    Span* head = channel.queue.front();
    Span* delayed = channel.delayed.front();
    if (!head || (delayed && delayed->position < head->position)) head = delayed;
    const Portion oldest =
        measure(*head, std::min(excess, channel.count - channel.in_flight_count - 1));
    finish(core, detach(core, *head, oldest), &Counters::dropped);
  }
}

bool continues(const Span& tail, const Span& span) {
  return tail.ttl_ms == span.ttl_ms && tail.deliveries == 0 && tail.call == 0 && span.call == 0 &&
         tail.position + tail.count == span.position;
}

void unlist(Span& span) {
  if (span.state == SpanState::InFlight) return span.holder->held.remove(span);
  (span.state == SpanState::Queued ? span.channel->queue : span.channel->delayed).remove(span);
}

}  // namespace

const Rule& ruleFor(const Config& config, std::string_view name) {
  for (const Rule& rule : config.rules) {
    if (matches(rule.match, name)) return rule;
  }
  return config.default_rule;
}

Channel& openChannel(Core& core, std::string_view name, ChannelKind kind) {
  Channel* found = kind == ChannelKind::GroupQueue ? nullptr : registryOf(core, kind).find(name);
  Channel& channel = found ? *found : makeChannel(core, name, kind);
  touch(core, channel);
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
  if (in_use || !channel.memberships.empty()) return;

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

Room roomIgnoringBlockedSends(const Channel& channel) {
  const Rule& rule = channel.rule;
  if (rule.drop_oldest) return {UINT64_MAX, rule.max_bytes};
  return {rule.capacity - channel.count, rule.max_bytes - channel.bytes};
}

Room roomIn(const Channel& channel, std::uint32_t capacity) {
  if (!channel.blocked_sends.empty()) return {0, 0};
  Room room = roomIgnoringBlockedSends(channel);
  if (capacity > 0) {
    room.count = std::min<std::uint64_t>(room.count, capacity - std::min(capacity, channel.count));
  }
  return room;
}

void enqueue(Core& core, Channel& channel, Span& span, Millis ttl_ms) {
  span.channel = &channel;
  span.ttl_ms = ttl_ms == 0 ? channel.rule.ttl_ms : ttl_ms;
  span.position = channel.next_position;
  channel.next_position += span.count;
  channel.count += span.count;
  channel.bytes += span.bytes;
  channel.queued_count += span.count;
  core.counters.queued += span.count;

  Span* tail = channel.queue.back();
  if (!tail || !continues(*tail, span) || !core.store.absorb(*tail, span)) {
    span.state = SpanState::Queued;
    channel.queue.insert(span);
    core.timers.set(span, span.expiry());
  }
  if (channel.rule.drop_oldest) dropOldest(core, channel);
  touch(core, channel);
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
  core.counters.queued += span.count;
  core.timers.set(span, std::min(until, span.expiry()));
}

void hold(Core& core, Span& span, Subscription& subscription) {
  span.state = SpanState::InFlight;
  span.holder = &subscription;
  span.number = subscription.next_number;
  subscription.next_number += span.count;
  subscription.held.insert(span);
  subscription.held_count += span.count;
  subscription.held_bytes += span.bytes;
  span.channel->in_flight_count += span.count;
  core.counters.in_flight += span.count;
  core.timers.set(span, after(core.now, subscription.ack_timeout_ms));
}

Span& detach(Core& core, Span& span, Portion prefix) {
  Channel& channel = *span.channel;
  if (span.state == SpanState::InFlight) {
    span.holder->held_count -= prefix.count;
    span.holder->held_bytes -= prefix.bytes;
    channel.in_flight_count -= prefix.count;
    core.counters.in_flight -= prefix.count;
  } else {
    if (span.state == SpanState::Queued) channel.queued_count -= prefix.count;
    core.counters.queued -= prefix.count;
  }

  Span* taken = &span;
  if (prefix.count == span.count) {
    unlist(span);
    core.timers.cancel(span);
  } else {
    taken = &core.store.split(span, prefix);
    if (span.state == SpanState::Queued) core.timers.set(span, span.expiry());
  }
  taken->state = SpanState::Loose;
  taken->holder = nullptr;
  return *taken;
}

void finish(Core& core, Span& span, Counter fate) {
  Channel& channel = *span.channel;
  channel.count -= span.count;
  channel.bytes -= span.bytes;
  core.counters.*fate += span.count;
  if (span.call != 0) requestEnded(core, span, fate);
  core.store.release(span);
  touch(core, channel);
}

void expire(Core& core, Span& span) {
  const Portion overdue = measure(span, UINT64_MAX, UINT64_MAX, core.now - span.expiry());
  finish(core, detach(core, span, overdue), &Counters::expired);
}

}  // namespace headrace
