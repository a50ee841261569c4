#include "core/operations/redrive.h"

#include <algorithm>
#include <array>
#include <utility>

#include "core/operations/channels.h"
#include "core/operations/failures.h"
#include "core/operations/keys.h"
#include "core/operations/lanes.h"
#include "core/operations/moves.h"
#include "core/operations/room.h"
#include "core/operations/sending.h"
#include "core/operations/storing.h"

namespace headrace {
namespace {

constexpr int kSpansPerStep = 256;

}  // namespace

Redrive::Redrive(const Core& core, std::string_view source, std::string_view target,
                 std::uint64_t limit, const Choice& choice, TargetCheck check)
    : source_(source),
      target_(target),
      limit_(limit == 0 ? UINT64_MAX : limit),
      key_(choice.key),
      failed_in_(choice.failed_in),
      search_(choice.id),
      check_(std::move(check)) {
  const Channel* channel = core.channels.find(source);
  end_position_ = channel ? channel->next_position : 0;
  if (!target_.empty()) {
    check_(target_);
  } else if (channel && key_.empty() && !search_) {
    checkTargets(core, *channel);
  }
}

// So that a redrive which cannot be finished moves nothing. It looks no further than its limit.
void Redrive::checkTargets(const Core& core, const Channel& source) {
  const auto lists = source.waitingLists();
  std::array<const Span*, std::tuple_size_v<decltype(lists)>> heads{};
  for (std::size_t index = 0; index < lists.size(); ++index) heads[index] = lists[index]->front();
  const auto is_older = [](const Span* a, const Span* b) {
    return a && (!b || a->position < b->position);
  };
  for (std::uint64_t count = 0; count < limit_;) {
    const auto oldest = std::min_element(heads.begin(), heads.end(), is_older);
    if (!*oldest) return;
    const Span& span = **oldest;
    *oldest = lists[static_cast<std::size_t>(oldest - heads.begin())]->next(span);
    const std::string_view name = targetOf(core, span);
    if (name.empty()) continue;
    checkTarget(name);
    count += span.count;
  }
}

void Redrive::checkTarget(std::string_view name) {
  if (name == checked_) return;
  check_(name);
  checked_ = name;
}

bool Redrive::step(Core& core) {
  awaited_.end(core);
  const Channel* source = core.channels.find(source_);
  if (search_ && !findChosen(core, source)) return false;
  for (int spans = 0; spans < kSpansPerStep && !awaited_; ++spans) {
    Span* span = source && moved_ < limit_ ? nextSpan(core, *source) : nullptr;
    if (!span) return true;
    const std::string_view name = targetOf(core, *span);
    if (span->state == SpanState::Queued && span->expiry() <= core.now) {
      if (hasBodies(*span) || span->expiry() + span->spread_ms <= core.now) {
        expire(core, *span);
      } else {
        awaited_.await(core, *span);
      }
    } else if (name.empty()) {
      position_ = span->position + span->count;
    } else if (!moveSome(core, *span, name)) {
      return true;
    }
  }
  return false;
}

// Returns false if the search goes on.
bool Redrive::findChosen(Core& core, const Channel* source) {
  Span* found = nullptr;
  if (!search_->step(core, source, found)) return false;
  search_.reset();
  position_ = found ? found->position : 0;
  end_position_ = found ? position_ + 1 : 0;
  return true;
}

Span* Redrive::nextSpan(Core& core, const Channel& source) const {
  Span* next = nullptr;
  if (key_.empty()) {
    next = firstWaitingFrom(source, position_);
  } else {
    for (const KeyRef key : messagesWith(core, findKey(core, source_, key_))) {
      if (key.span().holder || key.span().state == SpanState::Storing) continue;
      Span& span = carve(core, key);
      if (span.position >= position_ && (!next || span.position < next->position)) next = &span;
    }
  }
  return next && next->position < end_position_ ? next : nullptr;
}

// Empty if it has none. A group queue, or a process channel whose client has gone, is no more.
std::string_view Redrive::targetOf(const Core& core, const Span& span) const {
  const Failure* failure = failureOf(span);
  if (!failed_in_.empty() && (!failure || failure->channel != failed_in_)) return {};
  if (!target_.empty()) return target_;
  if (!failure || failure->in_group_queue) return {};
  const std::string_view name = failure->channel;
  if (ownerOf(name).empty()) return name;
  const ClientIdentity* owner = core.identities.find(ownerOf(name));
  return owner && owner->client ? name : std::string_view();
}

std::uint64_t Redrive::roomInLaneOf(const Core& core, const Span& span, const Channel& target) {
  const std::string_view lane = laneOf(span).name;
  if (!hasCapacity(target, lane)) return UINT64_MAX;
  std::pair<std::string, std::string> name(target.name, lane);
  const std::uint64_t room = full_lanes_.contains(name) ? 0 : roomInLane(core, target, lane);
  if (room == 0) full_lanes_.insert(std::move(name));
  return room;
}

// Returns false if the target takes none.
bool Redrive::moveSome(Core& core, Span& span, std::string_view name) {
  if (target_.empty()) checkTarget(name);
  // Dead letters may be what has filled the broker, so the way back is open even then.
  Channel* target = tryOpenChannel(core, name, target_.empty());
  if (!target) return false;
  admitBlockedSends(core, *target);
  if (!target->blocked_sends.empty() || (target->rule.is_durable && !canStore(core))) return false;
  const std::uint64_t room_in_lane = roomInLaneOf(core, span, *target);
  if (room_in_lane == 0) {
    position_ = span.position + span.count;
    return true;
  }
  Room room = roomWithinLimits(*target);
  if (target->rule.is_durable && !span.isStored())
    room.bytes = std::min(room.bytes, roomToStore(core));
  const std::uint64_t count =
      std::min({room.count, room_in_lane, limit_ - moved_, end_position_ - span.position});
  if (count > 0 && !hasBodies(span) && (span.count > count || span.bytes > room.bytes)) {
    awaited_.await(core, span);
    return true;
  }
  const Portion portion = count == 0 ? Portion{} : measure(span, count, room.bytes);
  if (portion.count == 0) return false;
  position_ = span.position + portion.count;
  moved_ += portion.count;
  const bool awaits_retry = span.state == SpanState::Delayed && !span.scheduled;
  const Millis due = core.timers.dueOf(span);
  Span& moving = detach(core, span, portion);
  if (awaits_retry) schedule(moving, due);
  moveTo(core, moving, *target, 0, nullptr);
  return true;
}

}  // namespace headrace
