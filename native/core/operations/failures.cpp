#include "core/operations/failures.h"

#include <algorithm>
#include <memory>
#include <random>
#include <string>
#include <utility>

#include "core/operations/channels.h"
#include "core/operations/durability.h"
#include "core/operations/moves.h"
#include "core/operations/room.h"

namespace headrace {
namespace {

// Between half and all of a wait that doubles with each attempt.
Millis backoffOf(Core& core, const Span& span) {
  const Rule& rule = span.channel->rule;
  Millis full_ms = rule.backoff_first_ms;
  if (full_ms == 0) return 0;
  for (std::uint32_t attempt = 1; attempt < span.deliveries && full_ms < rule.backoff_max_ms;
       ++attempt)
    full_ms *= 2;
  full_ms = std::min(full_ms, rule.backoff_max_ms);
  return std::uniform_int_distribution<Millis>((full_ms + 1) / 2, full_ms)(core.random);
}

void noteError(Core& core, Span& span, std::string_view error) {
  const Details* old = span.details.get();
  if (error == (old ? old->last_error : std::string_view())) return;
  span.details =
      std::make_shared<const Details>(core.counters, old ? old->failure : std::nullopt, error);
}

// Null if the channel has none, or the broker cannot make it.
Channel* deadLetterChannelOf(Core& core, const Span& span) {
  const std::string name = deadLetterNameOf(span.channel->rule, span.channel->name);
  if (name.empty()) return nullptr;
  return tryOpenChannel(core, name, span.stored_id != 0);
}

// A durable channel takes every dead letter. They hold no memory that they did not hold before.
Room roomForDeadLetters(const Channel& target) {
  return target.rule.is_durable ? Room{UINT64_MAX, UINT64_MAX} : roomIn(target);
}

}  // namespace

void retry(Core& core, Span& span, std::string_view error, std::optional<Millis> delay_ms) {
  if (span.deliveries >= span.channel->rule.max_deliveries)
    return deadLetter(core, span, FailureReason::Attempts, error);
  noteError(core, span, error);
  const Millis wait_ms = delay_ms ? *delay_ms : backoffOf(core, span);
  if (wait_ms > 0) {
    delay(core, span, after(core.now, wait_ms));
  } else {
    requeue(core, span);
  }
  storeAttempts(core, span);
}

void deadLetter(Core& core, Span& span, FailureReason reason, std::string_view error) {
  const Fate fate = reason == FailureReason::Expired ? Fate::Expired : Fate::Dropped;
  const Channel& source = *span.channel;
  Channel* target = deadLetterChannelOf(core, span);
  if (!target) return finish(core, span, fate);

  if (error.empty() && span.details) error = span.details->last_error;
  Failure failure{.channel = source.name,
                  .in_group_queue = source.kind == ChannelKind::GroupQueue,
                  .reason = reason,
                  .error = std::string(error),
                  .deliveries = span.deliveries,
                  .at = core.toWallClock(core.now)};
  const auto details = std::make_shared<const Details>(core.counters, std::move(failure), "");
  // A rule that covers the failing channel too was written for its jobs, and not for their
  // failures.
  const bool has_own_ttl = target->rule.sets_ttl && !matches(target->rule.match, source.name);

  for (Span* rest = &span; rest;) {
    const Room room = roomForDeadLetters(*target);
    const Portion fitting = measure(*rest, room.count, room.bytes);
    Span& front = core.pool.takeFront(rest, fitting.count > 0 ? fitting : measure(*rest, 1));
    if (fitting.count == 0) {
      finish(core, front, fate);
    } else {
      core.counters.dead_lettered += front.count;
      moveTo(core, front, *target, has_own_ttl ? target->rule.ttl_ms : kNever, details);
    }
  }
}

void expireLoose(Core& core, Span& span) {
  if (span.deliveries > 0) return deadLetter(core, span, FailureReason::Expired, "");
  finish(core, span, Fate::Expired);
}

void expire(Core& core, Span& span) {
  const Portion overdue = measure(span, UINT64_MAX, UINT64_MAX, core.now - span.expiry());
  expireLoose(core, detach(core, span, overdue));
}

}  // namespace headrace
