#include "core/operations/failures.h"

#include <algorithm>
#include <memory>
#include <random>
#include <string>
#include <utility>

#include "core/operations/channels.h"
#include "core/operations/moves.h"
#include "core/operations/paging.h"
#include "core/operations/replacing.h"
#include "core/operations/room.h"
#include "core/operations/storing.h"

namespace headrace {
namespace {

constexpr Millis kMaxRetryStepMs = 60'000;
// A cold span whose messages come due within this time is not read only to split it.
constexpr Millis kColdLatenessMs = 100;

// It doubles with each attempt. The wait is between half and all of it.
Millis backoffOf(const Span& span) {
  const Rule& rule = span.channel->rule;
  Millis full_ms = rule.backoff_first_ms;
  if (full_ms == 0) return 0;
  for (std::uint32_t attempt = 1; attempt < span.deliveries && full_ms < rule.backoff_max_ms;
       ++attempt)
    full_ms *= 2;
  return std::min(full_ms, rule.backoff_max_ms);
}

// Jobs that come due together need no span each, so a broker that is short of memory waits until
// the next multiple of a part of the wait.
Millis retryTimeOf(Core& core, const Span& span, std::optional<Millis> delay_ms) {
  const Millis full_ms = delay_ms ? *delay_ms : backoffOf(span);
  if (full_ms == 0) return core.now;
  const Millis least_ms = delay_ms ? full_ms : (full_ms + 1) / 2;
  if (core.isShortOfMemory()) {
    const Millis step_ms = std::clamp<Millis>(least_ms / 2, 1, kMaxRetryStepMs);
    const Millis due = after(core.now, least_ms);
    return after(due, step_ms - 1 - (due - 1) % step_ms);
  }
  return after(core.now, std::uniform_int_distribution<Millis>(least_ms, full_ms)(core.random));
}

// Null if the channel has none, or the broker cannot make it.
Channel* deadLetterChannelOf(Core& core, const Span& span) {
  const std::string name = deadLetterNameOf(span.channel->rule, span.channel->name);
  if (name.empty()) return nullptr;
  return tryOpenChannel(core, name, span.isStored());
}

// A durable channel takes every dead letter that it can count. They take no room that they did not
// take before: those from memory stay there until the disk has some.
Room roomForDeadLetters(const Channel& target) {
  constexpr std::uint32_t kMaxCount = UINT32_MAX - kMaxChunkBytes;
  if (!target.rule.is_durable) return roomIn(target);
  return {kMaxCount - std::min(kMaxCount, target.count), UINT64_MAX};
}

}  // namespace

SharedError keepError(Core& core, std::string_view text) {
  if (text.empty()) return nullptr;
  SharedError error = core.last_error.lock();
  if (textOfError(error) != text && core.isShortOfMemory() && !core.ignores_limits)
    text = kErrorNotKept;
  if (textOfError(error) == text) return error;
  core.last_error = error = std::make_shared<ErrorText>(core.counters, core.entries, text);
  return error;
}

std::shared_ptr<const Details> detailsWith(Core& core, std::optional<Failure> failure,
                                           SharedError last_error) {
  if (!failure && !last_error) return nullptr;
  std::shared_ptr<const Details> details = core.last_details.lock();
  if (details && details->failure == failure && details->last_error == last_error) return details;
  core.last_details = details =
      std::make_shared<const Details>(core.counters, std::move(failure), std::move(last_error));
  return details;
}

Place retry(Core& core, Span& span, std::string_view error, std::optional<Millis> delay_ms) {
  if (span.deliveries >= span.channel->rule.max_deliveries)
    return deadLetter(core, span, FailureReason::Attempts, error);
  const Details* old = span.details.get();
  if (error != (old ? textOfError(old->last_error) : std::string_view()))
    span.details = detailsWith(core, old ? old->failure : std::nullopt, keepError(core, error));
  storeChange(core, span);
  const Millis due = retryTimeOf(core, span, delay_ms);
  const Place place{span.channel, span.position};
  if (due > core.now) {
    delay(core, span, due);
  } else {
    requeue(core, span);
  }
  return place;
}

void defer(Core& core, Span& span, Millis delay_ms) {
  if (yieldToReplacement(core, span)) return;
  --span.deliveries;
  schedule(span, retryTimeOf(core, span, delay_ms));
  span.scheduled = !keepsOrder(span);
  storeChange(core, span);
  delay(core, span, span.accepted_at);
}

Place deadLetter(Core& core, Span& span, FailureReason reason, std::string_view error) {
  const Fate fate = reason == FailureReason::Expired ? Fate::Expired : Fate::Dropped;
  const Channel& source = *span.channel;
  Channel* target = deadLetterChannelOf(core, span);
  if (!target) {
    finish(core, span, fate);
    return {};
  }

  const SharedError last_error = span.details ? span.details->last_error : nullptr;
  // A dead letter that fails again can still be redriven to where it came from.
  const Failure* earlier = failureOf(span);
  const Millis at = core.toWallClock(core.now);
  const auto details = detailsWith(
      core,
      Failure{.channel = earlier ? earlier->channel : source.name,
              .in_group_queue =
                  earlier ? earlier->in_group_queue : source.kind == ChannelKind::GroupQueue,
              .reason = reason,
              .error = error.empty() || error == textOfError(last_error) ? last_error
                                                                         : keepError(core, error),
              .deliveries = span.deliveries,
              .at = at - (core.isShortOfMemory() ? at % 1000 : 0)},
      nullptr);
  // A rule that covers the failing channel too was written for its jobs, and not for their
  // failures.
  const bool has_own_ttl = target->rule.sets_ttl && !matches(target->rule.match, source.name);

  span.scheduled = false;
  Place place{target, target->next_position};
  for (Span* rest = &span; rest;) {
    const Room room = roomForDeadLetters(*target);
    // A cold span cannot be split, so any room takes all of it.
    const Portion fitting = room.count == 0    ? Portion{}
                            : hasBodies(*rest) ? measure(*rest, room.count, room.bytes)
                                               : whole(*rest);
    Portion portion = fitting;
    if (portion.count == 0) portion = room.count == 0 ? whole(*rest) : measure(*rest, 1);
    Span& front = core.pool.takeFront(rest, portion);
    if (fitting.count == 0) {
      finish(core, front, fate);
      place = {};
    } else {
      core.counters.dead_lettered += front.count;
      moveTo(core, front, *target, has_own_ttl ? target->rule.ttl_ms : kNever, details);
    }
  }
  return place;
}

void expireLoose(Core& core, Span& span) {
  if (span.deliveries == 0) return finish(core, span, Fate::Expired);
  deadLetter(core, span, FailureReason::Expired, "");
}

Portion overdueIn(Core& core, Span& span, Millis first_due) {
  const Millis late_ms = core.now - first_due;
  if (hasBodies(span) || late_ms >= span.spread_ms)
    return measure(span, UINT64_MAX, UINT64_MAX, late_ms);
  if (span.spread_ms - late_ms > kColdLatenessMs) requestBodies(core, span);
  setTimer(core, span, first_due + span.spread_ms);
  return {};
}

void expire(Core& core, Span& span) {
  const Portion overdue = overdueIn(core, span, span.expiry());
  if (overdue.count > 0) expireLoose(core, detach(core, span, overdue));
}

}  // namespace headrace
