#include "core/operations/reclaiming.h"

#include <algorithm>
#include <memory>
#include <string>
#include <utility>

#include "core/operations/ended_attempts.h"
#include "core/operations/identities.h"
#include "core/operations/moves.h"
#include "core/operations/storing.h"
#include "core/operations/subscriptions.h"

namespace headrace {
namespace {

// No client can settle a number past this, so a reclaimed subscription passes over any that it
// lacks.
constexpr std::uint64_t kAfterEveryNumber = std::uint64_t{1} << 54U;

class NoSink final : public ClientSink {
 public:
  bool hasRoom() const override { return false; }
  bool hasRoomForReplies() const override { return false; }
  void deliver(SubscriptionId, const Span&) override {}
  void waiting(Ticket, std::uint32_t) override {}
  void storing(Ticket, std::uint32_t, bool) override {}
  void refused(Ticket, std::uint32_t, std::uint32_t, const Refusal&) override {}
  void duplicates(Ticket, std::uint32_t, std::uint32_t) override {}
  void replaced(Ticket) override {}
  void purged(SubscriptionId) override {}
  void revoked(SubscriptionId, DeliveryRange, RevokeReason) override {}
  void tooLate(SubscriptionId, std::string_view, std::uint64_t) override {}
  void lapsed(SubscriptionId) override {}
  void limitPrefetch(SubscriptionId, PrefetchLimit) override {}
  void membershipChanged(std::uint64_t, const MembershipChange&) override {}
  void reply(CallId, const Reply&) override {}
  void callFailed(CallId, const Refusal&) override {}
  void pull(SubscriptionId, std::uint64_t, std::uint32_t) override {}
  void cancelCall(SubscriptionId, std::uint64_t) override {}
};

Client& openAbsentClient(Core& core, std::string_view id) {
  static NoSink no_sink;
  ClientIdentity& identity = openIdentity(core, id);
  if (!identity.absent_client) {
    identity.absent_client = std::make_unique<Client>(0, no_sink, identity);
    identity.absent_client->tracks_attempts = identity.absent_client->can_return = true;
  }
  return *identity.absent_client;
}

Subscription* findAbsent(const Client& client, SubscriptionId id) {
  Client* absent = client.identity.absent_client.get();
  return absent ? findSubscription(*absent, id) : nullptr;
}

template <typename Visit>
void forEachAbsent(Core& core, Visit visit) {
  const SlotTable<ClientIdentity>& identities = core.identities.slots();
  for (std::size_t slot = 0; slot < identities.slotCount(); ++slot) {
    const ClientIdentity* identity = identities.at(slot);
    if (!identity || !identity->absent_client) continue;
    for (auto& entry : identity->absent_client->subscriptions) visit(entry.second);
  }
}

void holdAs(Core& core, Span& span, Subscription& subscription, std::uint64_t number) {
  subscription.next_number = number;
  hold(core, span, subscription, SpanState::InFlight);
  subscription.next_number = kAfterEveryNumber;
}

void takeOver(Core& core, Subscription& absent, Subscription& subscription) {
  Span* next = absent.held.front();
  while (Span* span = next) {
    next = absent.held.next(*span);
    if (needsBodies(*span)) continue;
    detach(core, *span, whole(*span));
    if (std::exchange(span->maybe_poison, Poison::None) == Poison::None) storeChange(core, *span);
    holdAs(core, *span, subscription, span->number);
  }
  afterSettling(core, absent);
}

std::vector<DeliveryRange> heldBefore(const Subscription& subscription, std::uint64_t end) {
  std::vector<DeliveryRange> ranges;
  for (const Span& span : subscription.held) {
    if (span.number >= end) break;
    if (ranges.empty() || ranges.back().end != span.number) ranges.push_back({span.number, 0});
    ranges.back().end = std::min(end, span.number + span.count);
  }
  return ranges;
}

}  // namespace

void holdForAbsentClient(Core& core, Span& span, const FormerHolder& holder) {
  span.maybe_poison = holder.was_released ? Poison::None : Poison::Broker;
  Client& client = openAbsentClient(core, holder.client_id);
  Subscription* subscription = findSubscription(client, holder.subscription);
  if (!subscription) subscription = &addLingering(core, client, holder.subscription, *span.channel);
  // Only a client that used an id twice can make its numbers clash.
  const Span* later = subscription->held.firstFrom(holder.delivery);
  if (&subscription->channel != span.channel ||
      (later && later->number < holder.delivery + span.count)) {
    return requeue(core, span);
  }
  subscription->acknowledges = true;
  holdAs(core, span, *subscription, holder.delivery);
}

void startWaitingForHolders(Core& core) {
  std::vector<Subscription*> absent;
  forEachAbsent(core, [&](Subscription& subscription) { absent.push_back(&subscription); });
  for (Subscription* subscription : absent) {
    if (core.config.reclaim_ms > 0) {
      core.timers.set(*subscription, after(core.now, core.config.reclaim_ms));
    } else {
      subscription->client.tracks_attempts = false;
      stopWaitingForHolder(core, *subscription);
    }
  }
}

void waitLongerForHolders(Core& core, Millis ms) {
  forEachAbsent(core, [&](Subscription& subscription) { core.timers.postpone(subscription, ms); });
}

void stopWaitingForHolder(Core& core, Subscription& subscription) {
  while (Span* held = subscription.held.front()) {
    Span& span = detach(core, *held, whole(*held));
    const SharedError last_error = span.details ? span.details->last_error : nullptr;
    AttemptsEnd end{kBrokerDied, span.deliveries, 0, true};
    if (span.maybe_poison == Poison::None) {
      end.error = textOfError(last_error);
      end.deliveries = deliveriesAfterRelease(span);
    }
    endAttempts(core, subscription, span, end);
  }
  ClientIdentity& identity = subscription.client.identity;
  if (!identity.client) core.timers.set(identity, core.now + kRememberChangesMs);
  afterSettling(core, subscription);
}

void removeIfUnused(Core& core, Client& absent_client) {
  if (!absent_client.subscriptions.empty()) return;
  ClientIdentity& identity = absent_client.identity;
  identity.absent_client.reset();
  removeIfUnused(core, identity);
}

std::vector<DeliveryRange> reclaim(Core& core, Client& client, const Claim& claim) {
  if (client.subscriptions.contains(claim.id))
    throw Violation("a subscription id is already in use");
  Subscription* absent = findAbsent(client, claim.id);
  // Without acknowledgements, messages that the broker has forgotten exist only in the client.
  if (!claim.acknowledges && !absent && !hasEndedAttempts(client.identity, claim.id))
    return {{0, claim.first_unseen}};
  Channel* channel = core.channels.find(claim.channel);
  if (!channel) return {};

  Subscription& subscription = addLingering(core, client, claim.id, *channel);
  subscription.acknowledges = claim.acknowledges;
  if (claim.acknowledges) subscription.ack_timeout_ms = claim.ack_timeout_ms;
  if (absent && &absent->channel == channel) takeOver(core, *absent, subscription);
  takeReclaimable(core, client, claim.id, *channel, [&](Span& span, std::uint64_t number) {
    const Span* later = subscription.held.firstFrom(number);
    if (later && later->number < number + span.count) return requeue(core, span);
    holdAs(core, span, subscription, number);
    storeChange(core, span);
  });
  std::vector<DeliveryRange> ranges = heldBefore(subscription, claim.first_unseen);
  unsubscribe(core, subscription, claim.first_unseen, Ending::Linger);
  return ranges;
}

std::vector<const Span*> findColdReclaimable(Core& core, Client& client, SubscriptionId id) {
  std::vector<const Span*> spans;
  if (const Subscription* absent = findAbsent(client, id)) {
    for (const Span& span : absent->held) {
      if (needsBodies(span)) spans.push_back(&span);
    }
  }
  findColdEnded(core, client, id, {0, UINT64_MAX}, spans);
  return spans;
}

}  // namespace headrace
