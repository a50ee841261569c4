#include "core/operations/redrive.h"

#include <algorithm>
#include <utility>

#include "core/operations/channels.h"
#include "core/operations/failures.h"
#include "core/operations/moves.h"
#include "core/operations/paging.h"
#include "core/operations/room.h"
#include "core/operations/sending.h"
#include "core/operations/storing.h"

namespace headrace {
namespace {

constexpr int kSpansPerStep = 256;

}  // namespace

Redrive::Redrive(const Core& core, std::string_view source, std::string_view target,
                 std::uint64_t limit, TargetCheck check)
    : source_(source),
      target_(target),
      limit_(limit == 0 ? UINT64_MAX : limit),
      check_(std::move(check)) {
  const Channel* channel = core.channels.find(source);
  end_position_ = channel ? channel->next_position : 0;
  if (!target_.empty()) {
    check_(target_);
  } else if (channel) {
    checkTargets(core, *channel);
  }
}

// So that a redrive which cannot be finished moves nothing. It looks no further than its limit.
void Redrive::checkTargets(const Core& core, const Channel& source) {
  const Span* queued = source.queue.front();
  const Span* delayed = source.delayed.front();
  for (std::uint64_t count = 0; (queued || delayed) && count < limit_;) {
    const bool is_queued = queued && (!delayed || queued->position < delayed->position);
    const Span& span = is_queued ? *std::exchange(queued, source.queue.next(*queued))
                                 : *std::exchange(delayed, source.delayed.next(*delayed));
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
  if (awaited_) {
    if (!hasBodies(*awaited_)) requireReadable(core, *awaited_);
    awaited_.reset();
  }
  const Channel* source = core.channels.find(source_);
  for (int spans = 0; spans < kSpansPerStep && !awaited_; ++spans) {
    Span* span = source && moved_ < limit_ ? nextSpan(*source, position_) : nullptr;
    if (!span) return true;
    const std::string_view name = targetOf(core, *span);
    if (span->state == SpanState::Queued && span->expiry() <= core.now) {
      if (hasBodies(*span) || span->expiry() + span->spread_ms <= core.now) {
        expire(core, *span);
      } else {
        await(core, *span);
      }
    } else if (name.empty()) {
      position_ = span->position + span->count;
    } else if (!moveSome(core, *span, name)) {
      return true;
    }
  }
  return false;
}

void Redrive::await(Core& core, const Span& span) {
  awaited_ = viewOf(core.pool, span);
  requestBodies(core, span);
}

bool Redrive::isWaiting() const {
  if (!awaited_ || hasBodies(*awaited_)) return false;
  const Block& block = blockOf(*awaited_);
  return block.list != BlockList::Unreadable && !block.is_damaged;
}

Span* Redrive::nextSpan(const Channel& source, std::uint64_t position) const {
  Span* span = source.queue.firstFrom(position);
  Span* delayed = source.delayed.firstFrom(position);
  if (!span || (delayed && delayed->position < span->position)) span = delayed;
  return span && span->position < end_position_ ? span : nullptr;
}

// Empty if it has none. A group queue, or a process channel whose client has gone, is no more.
std::string_view Redrive::targetOf(const Core& core, const Span& span) const {
  if (!target_.empty()) return target_;
  if (!span.details || !span.details->failure || span.details->failure->in_group_queue) return {};
  const std::string_view name = span.details->failure->channel;
  if (ownerOf(name).empty()) return name;
  const ClientIdentity* owner = core.identities.find(ownerOf(name));
  return owner && owner->client ? name : std::string_view();
}

// Returns false if the target takes none.
bool Redrive::moveSome(Core& core, Span& span, std::string_view name) {
  if (target_.empty()) checkTarget(name);
  // Dead letters may be what has filled the broker, so the way back is open even then.
  Channel* target = tryOpenChannel(core, name, target_.empty());
  if (!target) return false;
  admitBlockedSends(core, *target);
  if (!target->blocked_sends.empty() || (target->rule.is_durable && !canStore(core))) return false;
  Room room = roomWithinLimits(*target);
  if (target->rule.is_durable && !span.isStored())
    room.bytes = std::min(room.bytes, roomToStore(core));
  const std::uint64_t count =
      std::min({room.count, limit_ - moved_, end_position_ - span.position});
  if (count > 0 && !hasBodies(span) && (span.count > count || span.bytes > room.bytes)) {
    await(core, span);
    return true;
  }
  const Portion portion = count == 0 ? Portion{} : measure(span, count, room.bytes);
  if (portion.count == 0) return false;
  position_ = span.position + portion.count;
  moved_ += portion.count;
  moveTo(core, detach(core, span, portion), *target, 0, nullptr);
  return true;
}

}  // namespace headrace
