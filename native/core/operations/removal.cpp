#include "core/operations/removal.h"

#include "core/operations/keys.h"
#include "core/operations/moves.h"
#include "core/operations/subscriptions.h"

namespace headrace {

bool Removal::step(Core& core) {
  if (!search_) {
    for (const KeyRef key : messagesWith(core, findKey(core, channel_, key_)))
      remove(core, carve(core, key));
    return true;
  }
  Span* found = nullptr;
  if (!search_->step(core, core.channels.find(channel_), found)) return false;
  if (found) remove(core, *found);
  return true;
}

void Removal::remove(Core& core, Span& span) {
  ++removed_;
  // Its sender is told that it was accepted.
  if (span.state == SpanState::Storing) ++core.counters.accepted;
  Subscription* holder = span.holder;
  if (span.state == SpanState::Reserved) {
    // A subscriber's deliveries have no gaps.
    returnReserved(core, *holder);
  } else if (holder) {
    holder->client.sink.revoked(holder->id, {span.number, span.number + 1}, RevokeReason::Removed);
  }
  finish(core, detach(core, span, whole(span)), Fate::Purged);
  if (holder) afterSettling(core, *holder);
}

}  // namespace headrace
