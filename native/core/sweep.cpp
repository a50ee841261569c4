#include "core/sweep.h"

#include <algorithm>
#include <string>

#include "core/channels.h"
#include "core/groups.h"
#include "core/owners.h"
#include "core/sending.h"
#include "core/subscriptions.h"

namespace headrace {
namespace {

// A span holds at most one chunk, so this bounds the messages of a slice too.
constexpr int kTimersPerSlice = 128;

void spanDue(Core& core, Span& span) {
  if (span.state == SpanState::Queued) {
    expire(core, span);
  } else if (span.state == SpanState::Delayed) {
    requeue(core, detach(core, span, whole(span)));
  } else {
    timeOut(core, span);
  }
}

void waiterDue(Core& core, Waiter& waiter) {
  refuseWaiter(
      core, waiter,
      {Code::Expired,
       "Channel " + inQuotes(waiter.channel.name) + " stayed full for the message's whole TTL of " +
           std::to_string(waiter.ttl_ms) + " ms. Consume faster, or raise ttlMs or its capacity."});
}

void fire(Core& core, Timer& timer) {
  switch (timer.timer_kind) {
    case TimerKind::Span:
      return spanDue(core, static_cast<Span&>(timer));
    case TimerKind::Waiter:
      return waiterDue(core, static_cast<Waiter&>(timer));
    case TimerKind::Subscription:
      return lapse(core, static_cast<Subscription&>(timer));
    case TimerKind::Membership:
      return membershipDue(core, static_cast<Membership&>(timer));
    case TimerKind::Owner:
      forgetChanges(static_cast<Owner&>(timer));
      return tidy(core, static_cast<Owner&>(timer));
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
  core.store.compact(core.now);
}

Millis nextDeadline(const Core& core) {
  if (!core.touched.empty()) return core.now;
  return std::min(core.timers.nextDue(), core.store.nextCompaction());
}

}  // namespace headrace
