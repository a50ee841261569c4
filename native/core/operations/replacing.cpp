#include "core/operations/replacing.h"

#include <algorithm>
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "core/operations/keys.h"
#include "core/operations/lanes.h"
#include "core/operations/moves.h"
#include "core/operations/storing.h"

namespace headrace {
namespace {

// A client whose event loop is blocked repeats later than it meant to.
constexpr Millis kMinRepeatMs = 120'000;

// No key starts with this byte.
std::string serialNameOf(const Client& client, std::string_view channel,
                         const SendOptions& options) {
  return ReplacementSerial::nameOf(channel, "\xFF")
      .append(client.identity.name)
      .append(options.keys.first);
}

ReplacementSerial& openSerial(Core& core, std::string name) {
  ReplacementSerial* found = core.replacement_serials.find(name);
  if (found) return *found;
  return core.replacement_serials.add(
      std::make_unique<ReplacementSerial>(core.counters, std::move(name)));
}

void setSerial(Core& core, ReplacementSerial& taken, std::uint64_t serial, Millis ends_at) {
  taken.serial = serial;
  core.timers.set(taken, ends_at);
  if (taken.isStored()) storeUpkeep(core, taken);
}

bool isShared(const Span& span) { return span.keys && (span.keys->shared & keySetOf(span)) != 0; }

}  // namespace

bool isRepeatedReplacement(const Core& core, const Client& client, std::string_view channel,
                           const SendOptions& options) {
  const ReplacementSerial* taken =
      core.replacement_serials.find(serialNameOf(client, channel, options));
  // Timers fire a slice at a time, and so may be late.
  return taken && core.timers.dueOf(*taken) > core.now && taken->serial >= options.replacement;
}

void noteReplacement(Core& core, const Client& client, const Channel& channel,
                     const SendOptions& options, Span& span) {
  ReplacementSerial& taken = openSerial(core, serialNameOf(client, channel.name, options));
  if (channel.rule.is_durable) {
    core.transactions.open.serials.push_back({taken.name, core.timers.dueOf(taken), taken.serial});
    if (!taken.isStored()) store(core, taken);
  }
  setSerial(core, taken, options.replacement,
            after(core.now, std::max(kMinRepeatMs, options.repeat_ms)));
  if (isShared(span)) span.replacement = Replacement::Pending;
}

void restoreSerials(Core& core, Transaction& transaction) {
  const std::vector<FormerSerial> serials = std::exchange(transaction.serials, {});
  for (auto former = serials.rbegin(); former != serials.rend(); ++former) {
    ReplacementSerial* taken = core.replacement_serials.find(former->name);
    if (!taken) continue;
    if (former->ends_at == kNever) {
      forgetSerial(core, *taken);
    } else {
      setSerial(core, *taken, former->serial, former->ends_at);
    }
  }
}

void loadSerial(Core& core, const KeyRecord& record, LogPlace place) {
  ReplacementSerial& taken =
      openSerial(core, ReplacementSerial::nameOf(record.channel, record.key));
  if (taken.isStored()) return core.entries.removed.push_back(record.id);
  setSerial(core, taken, record.replacement, core.fromStoredClock(record.expires_at));
  core.entries.loaded(taken, record.id, place);
}

void forgetSerial(Core& core, ReplacementSerial& taken) {
  core.timers.cancel(taken);
  unstore(core, taken);
  core.replacement_serials.erase(taken);
}

std::optional<Room> roomToReplace(const Core& core, const Channel& channel,
                                  const SendOptions& options) {
  std::optional<std::uint64_t> freed_bytes;
  bool has_room_in_lane = roomInLane(core, channel, options.lane.name) > 0;
  for (const KeyRef key : messagesWith(core, findKey(core, channel.name, options.keys.first))) {
    if (key.span().holder) continue;
    freed_bytes = freed_bytes.value_or(0) + key.messageBytes();
    has_room_in_lane = has_room_in_lane || laneOf(key.span()).name == options.lane.name;
  }
  if (!freed_bytes || !has_room_in_lane) return std::nullopt;
  const std::uint64_t limit = channel.rule.max_bytes;
  return Room{1, limit - std::min(limit, channel.bytes - *freed_bytes)};
}

bool replaceOthers(Core& core, Span& span) {
  bool has_removed = false;
  std::optional<std::uint64_t> last_running;
  for (const KeyRef key : messagesWith(core, firstKeyLike(core, span))) {
    Span* other = &carve(core, key);
    if (other == &span || other->replacement == Replacement::Pending) continue;
    if (other->holder) {
      last_running = std::max(last_running.value_or(0), other->position);
      continue;
    }
    if (other->state == SpanState::Queued && !other->was_held && !span.scheduled &&
        other->lane_queue == span.lane_queue)
      span.position = std::min(span.position, other->position);
    finish(core, detach(core, *other, whole(*other)), Fate::Purged);
    has_removed = true;
  }
  span.replacement = last_running ? Replacement::Behind : Replacement::None;
  // That job came while this was being stored, and its retry must not find this in its way.
  if (last_running > span.position && keepsOrder(span)) {
    span.position = span.channel->next_position++;
    ++core.positions_used;
  }
  storeChange(core, span);
  return has_removed;
}

bool yieldToReplacement(Core& core, Span& span) {
  if (span.count > 1 || !isShared(span)) return false;
  const std::vector<KeyRef> all = messagesWith(core, firstKeyLike(core, span));
  const auto is_behind = [](KeyRef other) {
    return other.span().replacement == Replacement::Behind;
  };
  if (std::none_of(all.begin(), all.end(), is_behind)) return false;
  finish(core, span, Fate::Purged);
  return true;
}

void releaseReplacement(Core& core, KeyRef first) {
  const KeyRef oldest = first.hasMessage() ? first : core.keys.laterThan(first).front();
  if (oldest.span().replacement == Replacement::None) return;
  Span* behind = nullptr;
  std::optional<std::uint64_t> first_other;
  for (const KeyRef key : messagesWith(core, first)) {
    Span* span = &key.span();
    // One that is scheduled will go to the end.
    const std::uint64_t position = span->scheduled ? UINT64_MAX : span->position;
    if (span->replacement == Replacement::None)
      first_other = std::min(first_other.value_or(UINT64_MAX), position);
    if (span->replacement == Replacement::Behind) behind = span;
  }
  // In a lane that keeps its order, a later message may be waiting for this one.
  if (!behind || (first_other && (*first_other < behind->position || !keepsOrder(*behind)))) return;
  behind->replacement = Replacement::None;
  // Its TTL starts now, as that of a delayed message starts when it is due.
  if (!behind->scheduled) behind->accepted_at = core.now;
  storeChange(core, *behind);
  if (behind->state == SpanState::Withheld) endWithholding(core, *behind);
}

}  // namespace headrace
