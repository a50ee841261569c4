#include "core/operations/isolation.h"

#include <algorithm>
#include <string>

#include "core/operations/moves.h"
#include "core/operations/turns.h"

namespace headrace {
namespace {

// Subscribers come and go without waking what is withheld.
constexpr Millis kTryAgainMs = 250;
// A channel also withholds replacements, among which its first suspect is looked for.
constexpr int kSpansLookedAt = 16;

bool isOnLastAttempt(const Span& span) {
  return span.maybe_poison != Poison::None && span.deliveries >= span.channel->rule.max_deliveries;
}

bool hasRoomFor(const Suspects& running, const Span& suspect) {
  return isSuspectsLastAttempt(suspect) ? running.count == 0 : running.on_last_attempt == 0;
}

bool mayAnyStart(const Core& core, const Channel& channel, const Span& suspect) {
  for (const Subscription& subscription : channel.ready) {
    if (mayStart(core, subscription.client, suspect)) return true;
  }
  return false;
}

// Returns false if the channel withholds none.
bool releaseFirstSuspect(Core& core, const std::string& name) {
  const Channel* channel = core.channels.find(name);
  Span* span = channel ? channel->withheld.front() : nullptr;
  for (int seen = 0; span && seen < kSpansLookedAt; ++seen, span = channel->withheld.next(*span)) {
    if (span->maybe_poison == Poison::None) continue;
    endWithholding(core, *span);
    return true;
  }
  return false;
}

void add(Suspects& running, const Span& span, std::uint64_t count) {
  running.count += count;
  if (isOnLastAttempt(span)) running.on_last_attempt += count;
}

// Returns true if none is left.
bool subtract(Suspects& running, const Span& span, std::uint64_t count) {
  running.count -= count;
  if (isOnLastAttempt(span)) running.on_last_attempt -= count;
  return running.count == 0;
}

}  // namespace

bool mayStart(const Core& core, const Client& client, const Span& suspect) {
  return hasRoomFor(client.suspects, suspect) &&
         (suspect.maybe_poison != Poison::Broker || hasRoomFor(core.suspects, suspect));
}

void withholdSuspects(Core& core, Channel& channel) {
  for (Span* head = nextToStart(channel);
       head && head->maybe_poison != Poison::None && head->expiry() > core.now &&
       !mayAnyStart(core, channel, *head);
       head = nextToStart(channel)) {
    const Millis until = std::min(core.now + kTryAgainMs, head->expiry());
    withhold(core, detach(core, *head, whole(*head)), until);
    core.awaiting_isolation.insert(channel.name);
  }
}

void countSuspects(Core& core, const Span& span) {
  add(span.holder->client.suspects, span, span.count);
  if (span.maybe_poison == Poison::Broker) add(core.suspects, span, span.count);
}

void uncountSuspects(Core& core, const Span& span, std::uint32_t count) {
  const bool is_worker_free = subtract(span.holder->client.suspects, span, count);
  const bool is_broker_free =
      span.maybe_poison == Poison::Broker && subtract(core.suspects, span, count);
  if (!is_worker_free && !is_broker_free) return;
  std::erase_if(core.awaiting_isolation,
                [&](const std::string& name) { return !releaseFirstSuspect(core, name); });
}

bool isBystander(const Span& span, const Suspects& at_death) {
  return at_death.on_last_attempt > 0 && !isOnLastAttempt(span);
}

}  // namespace headrace
