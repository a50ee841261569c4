#include "core/operations/recovery.h"

#include <algorithm>
#include <memory>
#include <optional>
#include <string>

#include "core/operations/channels.h"
#include "core/operations/durability.h"
#include "core/operations/failures.h"
#include "core/operations/groups.h"
#include "core/operations/keys.h"
#include "core/operations/moves.h"
#include "core/operations/subscriptions.h"

namespace headrace {
namespace {

constexpr const char* kBrokerDied = "The worker died with the broker's process, or outlived it.";

std::shared_ptr<const Details> detailsOf(Core& core, const StoredRun& run,
                                         const Attempts& attempts) {
  const std::string_view error =
      attempts.in_flight ? std::string_view(kBrokerDied) : attempts.last_error;
  if (!run.failure && error.empty()) return nullptr;
  return std::make_shared<const Details>(
      core.counters, run.failure ? std::optional(*run.failure) : std::nullopt, error);
}

template <typename Visit>
void forEachSubscription(Core& core, Visit visit) {
  for (auto& client : core.clients) {
    for (auto& entry : client.second.subscriptions) visit(entry.second);
  }
}

}  // namespace

Recovery::Recovery(Core& core, Journal& journal) : core_(core) {
  core_.transactions.journal = &journal;
  core_.ignores_limits = true;
}

void Recovery::visit(const StoredRun& run, const Messages& messages, const Attempts& attempts) {
  Channel& channel = openChannel(core_, run.channel);
  const auto details = detailsOf(core_, run, attempts);
  // A chunk holds one group's messages.
  Appender own_appender;
  Appender& appender = run.group.empty() ? channel.appender : own_appender;
  const auto group = run.group.empty() ? nullptr : std::make_shared<const std::string>(run.group);
  for (Messages rest = messages; !rest.empty();) {
    const StoredId id = run.first + (messages.count() - rest.count());
    Span& span = core_.pool.write(appender, rest, core_.fromWallClock(run.accepted_at), group);
    span.stored_id = id;
    span.scheduled = run.scheduled;
    span.details = details;
    if (!run.key.empty()) {
      span.keyed = &openKey(core_, run.channel, run.key);
      span.keyed->span = &span;
    }
    core_.counters.accepted += span.count;
    append(core_, channel, span, run.ttl_ms);
    restore(span, attempts);
  }
}

void Recovery::restore(Span& span, const Attempts& attempts) {
  span.deliveries = attempts.deliveries;
  if (attempts.in_flight || attempts.maybe_poison) span.maybe_poison = Poison::Broker;
  if (attempts.in_flight && span.deliveries >= span.channel->rule.max_deliveries) {
    exhausted_.emplace_back(span.channel, span.position);
  }
  const Millis due = core_.fromWallClock(attempts.due_at);
  if (attempts.due_at != 0 && due > core_.now) return delay(core_, span, due);
  enqueue(core_, span);
}

void Recovery::visit(const StoredKey& key) {
  KeyedMessage& loaded = openKey(core_, key.channel, key.key);
  loaded.stored_id = key.id;
  core_.timers.set(loaded, core_.fromWallClock(key.expires_at));
}

void Recovery::visit(const StoredMembership& membership) { groupLoad(core_, membership); }

void Recovery::finish(StoredId next_id) {
  core_.transactions.next_id = core_.transactions.open_id = next_id;
  for (const auto& [channel, position] : exhausted_) {
    Span& span = *channel->queue.firstFrom(position);
    deadLetter(core_, detach(core_, span, whole(span)), FailureReason::Attempts, kBrokerDied);
  }
  core_.ignores_limits = false;
}

void stopDelivering(Core& core) {
  core.is_stopping = true;
  forEachSubscription(core,
                      [&](Subscription& subscription) { returnReserved(core, subscription); });
}

void releaseDeliveries(Core& core) {
  forEachSubscription(core, [&](const Subscription& subscription) {
    for (const Span& span : subscription.held) {
      if (span.stored_id == 0) continue;
      // The attempt counts, since it may have run. But a deploy never uses up the last one.
      storeAttempts(core, span,
                    {.deliveries = std::min(span.deliveries, span.channel->rule.max_deliveries - 1),
                     .last_error = span.details ? span.details->last_error : std::string()});
    }
  });
}

}  // namespace headrace
