#include "core/operations/ended_attempts.h"

#include <algorithm>
#include <iterator>
#include <string>

#include "core/operations/channels.h"
#include "core/operations/failures.h"
#include "core/operations/moves.h"

namespace headrace {
namespace {

using EndedMap = decltype(ClientIdentity::ended_attempts);

// Jobs that hang are never settled, so a client's oldest timeouts give way to its latest.
constexpr std::size_t kMaxRememberedTimeouts = 4096;

std::uint64_t costOf(const EndedAttempts& ended) {
  return sizeof(EndedAttempts) + kIndexedBytes + ended.channel.size();
}

void remember(ClientIdentity& identity, EndedMap::key_type key, const EndedAttempts& ended) {
  const auto [entry, is_new] = identity.ended_attempts.try_emplace(key, ended);
  if (is_new) identity.charge.add(costOf(entry->second));
}

EndedMap::iterator forget(ClientIdentity& identity, EndedMap::iterator entry) {
  identity.charge.subtract(costOf(entry->second));
  return identity.ended_attempts.erase(entry);
}

// The attempts of a range, which lies within those that start at `number`.
EndedAttempts partOf(EndedAttempts ended, std::uint64_t number, DeliveryRange range) {
  ended.position += range.first - number;
  ended.count = static_cast<std::uint32_t>(range.end - range.first);
  return ended;
}

// Calls `visit` with what is remembered of a range, and forgets each part for which it returns
// true.
template <typename Visit>
void forEachEnded(ClientIdentity& identity, SubscriptionId id, DeliveryRange range, Visit visit) {
  EndedMap& all = identity.ended_attempts;
  auto entry = all.upper_bound({id, range.first});
  if (entry != all.begin()) --entry;
  while (entry != all.end() && entry->first < std::pair(id, range.end)) {
    const std::uint64_t number = entry->first.second;
    const std::uint64_t end = number + entry->second.count;
    const DeliveryRange part{std::max(number, range.first), std::min(end, range.end)};
    if (entry->first.first != id || part.first >= part.end ||
        !visit(partOf(entry->second, number, part), part.first)) {
      ++entry;
      continue;
    }
    const EndedAttempts ended = entry->second;
    entry = forget(identity, entry);
    for (const DeliveryRange rest : {DeliveryRange{number, part.first}, {part.end, end}}) {
      if (rest.first < rest.end) remember(identity, {id, rest.first}, partOf(ended, number, rest));
    }
  }
}

const Channel* channelOf(Core& core, Client& client, SubscriptionId id,
                         const EndedAttempts& ended) {
  if (!ended.channel.empty()) return core.channels.find(ended.channel);
  const Subscription* subscription = findSubscription(client, id);
  const bool is_group_queue = subscription && subscription->channel.kind == ChannelKind::GroupQueue;
  return is_group_queue ? &subscription->channel : nullptr;
}

// Calls `visit` with each span that has some of the messages and has not started again, and with
// their positions.
template <typename Visit>
void forEachWaiting(const Channel* channel, const EndedAttempts& ended, Visit visit) {
  const std::uint64_t end = ended.position + ended.count;
  for (std::uint64_t position = ended.position; channel && position < end;) {
    Span* span = firstWaitingFrom(*channel, position);
    if (!span || span->position >= end) return;
    const std::uint64_t first = std::max(position, span->position);
    position = std::min(end, span->position + span->count);
    // One that was deferred since has its deliveries back, and a later time.
    const bool was_deferred = span->scheduled || span->accepted_at > ended.ended_at;
    if (span->deliveries == ended.deliveries && !was_deferred) visit(*span, first, position);
  }
}

// Returns the number of messages that it took.
template <typename Take>
std::uint64_t takeWaiting(Core& core, const Channel* channel, const EndedAttempts& ended,
                          Take take) {
  std::uint64_t taken = 0;
  forEachWaiting(channel, ended, [&](Span& waiting, std::uint64_t first, std::uint64_t end) {
    if (needsBodies(waiting)) return;
    Span& span = carve(core, waiting, static_cast<std::uint32_t>(first - waiting.position),
                       static_cast<std::uint32_t>(end - first));
    taken += span.count;
    // The queue may have a new head, which is yet to be read.
    touch(core, *span.channel);
    detach(core, span, whole(span));
    span.deliveries = ended.attempt;
    span.maybe_poison = Poison::None;
    take(span, first - ended.position);
  });
  return taken;
}

}  // namespace

void endAttempts(Core& core, const Subscription& subscription, Span& span, const AttemptsEnd& end) {
  EndedAttempts ended{.channel = {},
                      .count = span.count,
                      .attempt = std::exchange(span.deliveries, end.deliveries),
                      .former_details = span.details,
                      .ended_at = core.now};
  const std::uint64_t number = span.number;
  const Channel& source = subscription.channel;
  // Such a channel ends with the link.
  const bool is_lost = end.is_reclaimable && (source.kind != ChannelKind::Queue || source.owner);
  const Place place = retry(core, span, end.error, end.delay_ms);
  if (is_lost || !subscription.client.tracks_attempts || core.isShortOfMemory()) return;

  const Channel& channel = place.channel ? *place.channel : source;
  if (channel.kind == ChannelKind::Queue) ended.channel = channel.name;
  // A late outcome must find nothing of those that were dropped.
  ended.position = place.channel ? place.position : UINT64_MAX - ended.count;
  ended.are_dead_letters = &channel != &source;
  ended.deliveries = ended.are_dead_letters ? 0 : end.deliveries;
  ended.is_reclaimable = end.is_reclaimable && !ended.are_dead_letters;
  ClientIdentity& identity = subscription.client.identity;
  if (!end.is_reclaimable && identity.ended_attempts.size() >= kMaxRememberedTimeouts)
    forget(identity, identity.ended_attempts.begin());
  remember(identity, {subscription.id, number}, ended);
}

bool hasEndedAttempts(const ClientIdentity& identity, SubscriptionId id) {
  const auto entry = identity.ended_attempts.lower_bound({id, 0});
  return entry != identity.ended_attempts.end() && entry->first.first == id;
}

void forgetEndedAttempts(ClientIdentity& identity) {
  while (!identity.ended_attempts.empty()) forget(identity, identity.ended_attempts.begin());
}

void settleLate(Core& core, Client& client, SubscriptionId id, const Settlement& settlement) {
  if (settlement.outcome == Outcome::Extend || settlement.outcome == Outcome::TimedOut) return;
  const auto settle = [&](const EndedAttempts& ended, std::uint64_t /*number*/) {
    // A failure has counted already.
    if (ended.are_dead_letters && settlement.outcome != Outcome::Consumed) return true;
    const std::uint64_t taken =
        takeWaiting(core, channelOf(core, client, id, ended), ended,
                    [&](Span& span, std::uint64_t) { applyOutcome(core, span, settlement); });
    if (taken < ended.count && settlement.outcome == Outcome::Consumed)
      client.sink.tooLate(id, ended.channel, ended.count - taken);
    return true;
  };
  forEachEnded(client.identity, id, {settlement.first, settlement.first + settlement.count},
               settle);
}

void takeReclaimable(Core& core, Client& client, SubscriptionId id, const Channel& channel,
                     const std::function<void(Span& span, std::uint64_t number)>& take) {
  std::vector<DeliveryRange> taken;
  const auto reclaim = [&](const EndedAttempts& ended, std::uint64_t number) {
    if (!ended.is_reclaimable || ended.channel != channel.name) return false;
    takeWaiting(core, &channel, ended, [&](Span& span, std::uint64_t offset) {
      span.details = ended.former_details;
      taken.push_back({number + offset, number + offset + span.count});
      take(span, number + offset);
    });
    return false;
  };
  forEachEnded(client.identity, id, {0, UINT64_MAX}, reclaim);
  // The others are remembered, so that their outcome is known to be late.
  for (const DeliveryRange range : taken)
    forEachEnded(client.identity, id, range,
                 [](const EndedAttempts&, std::uint64_t) { return true; });
}

void findColdEnded(Core& core, Client& client, SubscriptionId id, DeliveryRange range,
                   std::vector<const Span*>& spans) {
  forEachEnded(client.identity, id, range, [&](const EndedAttempts& ended, std::uint64_t) {
    forEachWaiting(channelOf(core, client, id, ended), ended,
                   [&](const Span& span, std::uint64_t, std::uint64_t) {
                     if (needsBodies(span)) spans.push_back(&span);
                   });
    return false;
  });
}

}  // namespace headrace
