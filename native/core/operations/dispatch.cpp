#include "core/operations/dispatch.h"

#include <algorithm>
#include <vector>

#include "core/operations/calls.h"
#include "core/operations/channels.h"
#include "core/operations/durability.h"
#include "core/operations/failures.h"
#include "core/operations/gates.h"
#include "core/operations/isolation.h"
#include "core/operations/moves.h"
#include "core/operations/paging.h"
#include "core/operations/room.h"
#include "core/operations/sending.h"
#include "core/operations/storing.h"
#include "core/operations/subscriptions.h"
#include "core/operations/turns.h"

namespace headrace {
namespace {

// What one subscriber may be given in a round, and may hold unsettled.
constexpr std::uint64_t kShareBytes = kMaxChunkBytes;
constexpr int kShareSpans = 256;
constexpr std::uint64_t kMaxHeldBytes = std::uint64_t{16} * kMiB;
// What one client may have waiting for a commit, all of which is then sent, room or not.
constexpr std::uint64_t kMaxReservedBytes = std::uint64_t{4} * kMiB;
// How much of that one subscriber is sent in a round. Smaller frames cost its process more.
constexpr std::uint64_t kReservedShareBytes = std::uint64_t{250} * kKiB;
constexpr std::uint32_t kChannelsPerRound = 4096;
// A client with this many messages unsettled is behind, and a shorter run is not worth an op.
constexpr std::uint64_t kBehindMessages = 2048;
constexpr std::uint64_t kWorthwhileRun = 64;

// A subscriber holds at most its fraction of the channel, so that one who stops reading cannot
// fill it for the others. It may always hold one message.
Room roomOf(const Subscription& subscription) {
  const Channel& channel = subscription.channel;
  const std::uint64_t used = subscription.next_number + subscription.reserved_count;
  if (!subscription.active || subscription.credit <= used) return {0, 0};
  const std::uint64_t max_count = std::max(1U, channel.rule.capacity / channel.subscriber_count);
  const std::uint64_t max_bytes = std::clamp<std::uint64_t>(
      channel.rule.max_bytes / channel.subscriber_count, 1, kMaxHeldBytes);
  if (subscription.held_count >= max_count || subscription.held_bytes >= max_bytes) return {0, 0};
  return {std::min(max_count - subscription.held_count, subscription.credit - used),
          max_bytes - subscription.held_bytes};
}

// A client pays for each run, and more so for those that it has to buffer. So while it is behind, a
// busy subscriber's messages gather here into one run, until it next settles something.
bool shouldGather(const Subscription& subscription, std::uint64_t share) {
  return subscription.client.held_count >= kBehindMessages && share < kWorthwhileRun &&
         subscription.busy_at > 0 && subscription.held_count >= subscription.busy_at;
}

// The span is loose, and its attempt is counted already.
void deliver(Core& core, Subscription& subscription, Span& span) {
  core.counters.delivered += span.count;
  if (span.deliveries > 1) core.counters.redelivered += span.count;
  hold(core, span, subscription, SpanState::InFlight);
  if (isGated(span)) countStarts(core, span);
  subscription.client.sink.deliver(subscription.id, span);
  if (span.call != 0) requestDelivered(core, span);
}

// A commit can free megabytes, and one frame of that size takes far longer to build than several.
// Returns true if the subscription has more.
bool deliverReservedShare(Core& core, const SubscriptionKey& key) {
  Subscription* subscription = findSubscription(core, key);
  if (!subscription) return false;
  const auto next = [&]() -> Span* {
    Span* span = subscription->reserved.front();
    return span && span->number < subscription->committed_end ? span : nullptr;
  };
  for (std::uint64_t bytes = 0; bytes < kReservedShareBytes && next();) {
    Span& span = detach(core, *next(), whole(*next()));
    bytes += storedBytes(whole(span));
    deliver(core, *subscription, span);
  }
  resumeDeliveries(core, subscription->client);
  return next() != nullptr;
}

void startAttempt(Core& core, Subscription& subscription, Span& span) {
  ++span.deliveries;
  if (span.isStored() || subscription.reserved_count > 0)
    return deliverOnceStored(core, subscription, span);
  deliver(core, subscription, span);
}

// Returns false if the subscriber can take no more until it settles something.
bool deliverShare(Core& core, Subscription& subscription, std::uint64_t count) {
  Channel& channel = subscription.channel;
  std::uint64_t delivered_bytes = 0;
  for (int spans = 0; spans < kShareSpans && count > 0 && delivered_bytes < kShareBytes; ++spans) {
    Span* head = nextToStart(channel);
    const Room room = roomOf(subscription);
    if (!head || !hasBodies(*head) || room.count == 0) break;
    if (head->expiry() <= core.now) {
      expire(core, *head);
    } else {
      if (head->maybe_poison != Poison::None && !mayStart(core, subscription.client, *head)) break;
      std::uint64_t most = isSuspectsLastAttempt(*head) ? 1 : std::min(count, room.count);
      if (channel.lane_index) most = std::min<std::uint64_t>(most, takeTurn(*channel.lane_index));
      Portion portion = measure(*head, most, room.bytes, 0);
      if (portion.count == 0) portion = measure(*head, 1);
      if (!head->has_true_stamps) portion = measureOneStamp(*head, portion.count);
      count -= portion.count;
      delivered_bytes += storedBytes(portion);
      if (head->chunk->is_block) core.pool.blocks().setReadAhead(blockOf(*head), false);
      Span& taken = detach(core, *head, portion);
      taken.spread_ms = 0;
      startAttempt(core, subscription, taken);
    }
  }
  const Span* next = delivered_bytes > 0 ? turnToStore(channel) : nullptr;
  if (next && next->isStored()) storeUpkeep(core, *next->entry);
  return roomOf(subscription).count > 0;
}

// It may be too high by what a lane's priorities would have to share.
std::uint32_t countStartable(const Channel& channel) {
  const std::uint32_t count =
      channel.lane_index ? channel.lane_index->startable_count : channel.queued_count;
  if (!channel.gate) return count;
  return static_cast<std::uint32_t>(std::min<std::uint64_t>(count, roomIn(*channel.gate)));
}

// Equal shares, each in one piece. Those who take the remainder go to the back.
void dispatchChannel(Core& core, Channel& channel) {
  const std::uint32_t startable = countStartable(channel);
  const std::uint32_t share = startable / channel.ready.size();
  const std::uint32_t remainder = startable % channel.ready.size();
  const std::uint32_t takers = share > 0 ? channel.ready.size() : remainder;
  Subscription* next = channel.ready.front();
  for (std::uint32_t taker = 0; taker < takers; ++taker) {
    Subscription& subscription = *next;
    next = channel.ready.next(subscription);
    const std::uint32_t count = share + (taker < remainder ? 1 : 0);
    if (!subscription.client.sink.hasRoom() ||
        subscription.client.reserved_bytes >= kMaxReservedBytes) {
      removeFromRotation(subscription);
      subscription.rotation_state = RotationState::AwaitingSink;
      subscription.client.awaiting_sink.pushBack(subscription);
    } else if (shouldGather(subscription, count) || !deliverShare(core, subscription, count)) {
      removeFromRotation(subscription);
    } else if (taker < remainder) {
      channel.ready.remove(subscription);
      channel.ready.pushBack(subscription);
    }
  }
}

bool canDispatch(Core& core, Channel& channel) {
  if (channel.ready.empty() || countStartable(channel) == 0 || core.is_stopping) return false;
  if (nextToStart(channel)->maybe_poison != Poison::None) withholdSuspects(core, channel);
  const Span* head = nextToStart(channel);
  if (!head) return false;
  if (head->chunk->is_block) readAhead(core, channel);
  return hasBodies(*head);
}

}  // namespace

bool dispatch(Core& core) {
  std::erase_if(core.transactions.deliverable,
                [&](const SubscriptionKey& key) { return !deliverReservedShare(core, key); });
  for (std::uint32_t remaining = std::min(core.touched.size(), kChannelsPerRound); remaining > 0;
       --remaining) {
    Channel& channel = *core.touched.front();
    if (channel.awaits_drop) dropOldest(core, channel);
    admitBlockedSends(core, channel);
    core.touched.remove(channel);
    if (canDispatch(core, channel)) dispatchChannel(core, channel);
    if (canDispatch(core, channel)) touch(core, channel);
    removeIfUnused(core, channel);
  }
  return needsDispatch(core);
}

bool needsDispatch(const Core& core) {
  return !core.touched.empty() || !core.transactions.deliverable.empty();
}

void addToRotation(Core& core, Subscription& subscription) {
  if (subscription.rotation_state != RotationState::None || roomOf(subscription).count == 0) return;
  subscription.rotation_state = RotationState::Ready;
  subscription.channel.ready.pushBack(subscription);
  touch(core, subscription.channel);
}

void removeFromRotation(Subscription& subscription) {
  if (subscription.rotation_state == RotationState::Ready)
    subscription.channel.ready.remove(subscription);
  if (subscription.rotation_state == RotationState::AwaitingSink)
    subscription.client.awaiting_sink.remove(subscription);
  subscription.rotation_state = RotationState::None;
}

void resumeDeliveries(Core& core, Client& client) {
  while (Subscription* subscription = client.awaiting_sink.front()) {
    removeFromRotation(*subscription);
    addToRotation(core, *subscription);
  }
}

}  // namespace headrace
