#include "core/operations/redrive.h"

#include <algorithm>

#include "core/operations/channels.h"
#include "core/operations/durability.h"
#include "core/operations/failures.h"
#include "core/operations/moves.h"
#include "core/operations/room.h"
#include "core/operations/sending.h"

namespace headrace {
namespace {

constexpr int kSpansPerStep = 256;

}  // namespace

Redrive::Redrive(const Core& core, std::string_view source, std::string_view target,
                 std::uint64_t limit)
    : source_(source), target_(target), limit_(limit == 0 ? UINT64_MAX : limit) {
  const Channel* channel = core.channels.find(source);
  end_position_ = channel ? channel->next_position : 0;
}

void Redrive::forEachTarget(const Core& core,
                            const std::function<void(std::string_view)>& visit) const {
  if (!target_.empty()) return visit(target_);
  const Channel* source = core.channels.find(source_);
  if (!source) return;
  std::string_view last;
  for (const SpanQueue* spans : {&source->queue, &source->delayed}) {
    for (const Span& span : *spans) {
      const std::string_view name = targetOf(core, span);
      if (!name.empty() && name != last) visit(last = name);
    }
  }
}

bool Redrive::step(Core& core) {
  const Channel* source = core.channels.find(source_);
  for (int spans = 0; spans < kSpansPerStep; ++spans) {
    Span* span = source && moved_ < limit_ ? nextSpan(*source, position_) : nullptr;
    if (!span) return true;
    const std::string_view name = targetOf(core, *span);
    if (span->state == SpanState::Queued && span->expiry() <= core.now) {
      expire(core, *span);
    } else if (name.empty()) {
      position_ = span->position + span->count;
    } else if (!moveSome(core, *span, name)) {
      return true;
    }
  }
  return false;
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
  // Dead letters may be what has filled the broker, so the way back is open even then.
  Channel* target = tryOpenChannel(core, name, target_.empty());
  if (!target) return false;
  admitBlockedSends(core, *target);
  if (!target->blocked_sends.empty() || (target->rule.is_durable && !canStore(core))) return false;
  const Room room = roomWithinLimits(*target);
  const std::uint64_t count =
      std::min({room.count, limit_ - moved_, end_position_ - span.position});
  const Portion portion = measure(span, count, room.bytes, 0);
  if (portion.count == 0) return false;
  position_ = span.position + portion.count;
  moved_ += portion.count;
  moveTo(core, detach(core, span, portion), *target, 0, nullptr);
  return true;
}

}  // namespace headrace
