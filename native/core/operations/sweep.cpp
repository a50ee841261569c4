#include "core/operations/sweep.h"

#include <algorithm>
#include <string>

#include "core/operations/dispatch.h"
#include "core/operations/durability.h"
#include "core/operations/failures.h"
#include "core/operations/gates.h"
#include "core/operations/groups.h"
#include "core/operations/identities.h"
#include "core/operations/keys.h"
#include "core/operations/moves.h"
#include "core/operations/paging.h"
#include "core/operations/rebuilding.h"
#include "core/operations/reclaiming.h"
#include "core/operations/replacing.h"
#include "core/operations/sending.h"
#include "core/operations/subscriptions.h"

namespace headrace {
namespace {

// A span holds at most one chunk, so this bounds the messages of a slice too.
constexpr int kTimersPerSlice = 128;

void spanDue(Core& core, Span& span) {
  if (span.state == SpanState::Queued) {
    expire(core, span);
  } else if (span.scheduled) {
    const Portion due = overdueIn(core, span, span.accepted_at);
    if (due.count > 0) becomeDue(core, detach(core, span, due));
  } else if (span.state == SpanState::Delayed || span.state == SpanState::Withheld) {
    requeue(core, detach(core, span, whole(span)));
  } else {
    timeOut(core, span);
  }
}

void subscriptionDue(Core& core, Subscription& subscription) {
  if (isAbsent(subscription.client)) return stopWaitingForHolder(core, subscription);
  lapse(core, subscription);
}

void blockedSendDue(Core& core, BlockedSend& blocked) {
  const std::string what =
      blocked.awaits_lane ? "Lane " + inQuotes(blocked.lane_name) + " of channel " : "Channel ";
  refuseBlockedSend(
      core, blocked,
      {Code::Expired,
       what + inQuotes(blocked.channel.name) + " stayed full for the message's whole TTL of " +
           std::to_string(blocked.options.ttl_ms) + " ms. Consume faster, or raise ttlMs or " +
           (blocked.awaits_lane ? "lanes.capacity." : "its capacity.")});
}

void fire(Core& core, Timer& timer) {
  switch (timer.timer_kind) {
    case TimerKind::Span:
      return spanDue(core, static_cast<Span&>(timer));
    case TimerKind::BlockedSend:
      return blockedSendDue(core, static_cast<BlockedSend&>(timer));
    case TimerKind::Subscription:
      return subscriptionDue(core, static_cast<Subscription&>(timer));
    case TimerKind::Membership:
      return membershipDue(core, static_cast<Membership&>(timer));
    case TimerKind::ClientIdentity:
      return forgetClient(core, static_cast<ClientIdentity&>(timer));
    case TimerKind::KeyPage:
      return tidyKeys(core, static_cast<KeyPage&>(timer));
    case TimerKind::ReplacementSerial:
      return forgetSerial(core, static_cast<ReplacementSerial&>(timer));
    case TimerKind::Gate:
      return expireStarts(core, static_cast<Gate&>(timer));
    case TimerKind::Link:
      return;
  }
}

}  // namespace

void sweep(Core& core) {
  for (int fired = 0; fired < kTimersPerSlice; ++fired) {
    Timer* timer = core.timers.popDue(core.now);
    if (!timer) break;
    fire(core, *timer);
  }
  core.pool.compact();
  compactBlocks(core);
  if (core.now >= core.recent_sends.closesAt()) core.recent_sends.close();
}

Millis nextDeadline(const Core& core) {
  if (needsDispatch(core)) return core.now;
  return std::min({core.timers.nextDue(), core.pool.nextCompaction(), core.recent_sends.closesAt(),
                   nextCommit(core), nextLoad(core), nextBlockCompaction(core)});
}

}  // namespace headrace
