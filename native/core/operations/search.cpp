#include "core/operations/search.h"

#include <vector>

#include "core/operations/moves.h"
#include "core/operations/paging.h"
#include "core/operations/peek.h"

namespace headrace {
namespace {

constexpr std::uint32_t kSearchedPerStep = 4096;

bool covers(const Span& span, std::uint64_t position) {
  return position >= span.position && position - span.position < span.count;
}

}  // namespace

void AwaitedSpan::await(Core& core, const Span& span) {
  view_ = viewOf(core.pool, span);
  requestBodies(core, span);
}

bool AwaitedSpan::isWaiting() const {
  if (!view_ || hasBodies(*view_)) return false;
  const Block& block = blockOf(*view_);
  return block.list != BlockList::Unreadable && !block.is_damaged;
}

void AwaitedSpan::end(const Core& core) {
  if (view_ && !hasBodies(*view_)) requireReadable(core, *view_);
  view_.reset();
}

bool Search::step(Core& core, const Channel* channel, Span*& found) {
  awaited_.end(core);
  found = nullptr;
  if (!channel) return true;
  const bool is_at_old_place = position_ == id_.position;
  const std::vector<Span*> spans =
      spansFrom(*channel, position_, is_at_old_place ? 0 : kSearchedPerStep);
  for (Span* span : spans) {
    const bool has_moved = id_.was_scheduled && !covers(*span, id_.position);
    const std::uint64_t position = id_.position + (has_moved ? span->due_shift : 0);
    if (covers(*span, position)) {
      if (!hasBodies(*span)) {
        awaited_.await(core, *span);
        return false;
      }
      Span& message = carve(core, *span, static_cast<std::uint32_t>(position - span->position), 1);
      if (RecordCursor(message).header().stamp == id_.stamp) found = &message;
      return true;
    }
    position_ = span->position + span->count;
  }
  return spans.empty() || !id_.was_scheduled;
}

}  // namespace headrace
