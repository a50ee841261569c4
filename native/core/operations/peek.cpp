#include "core/operations/peek.h"

#include <algorithm>

namespace headrace {

std::vector<const Span*> spansFrom(const Channel& channel, std::uint64_t position,
                                   std::uint32_t count) {
  std::vector<const Span*> spans;
  for (const SpanQueue* queue : {&channel.queue, &channel.delayed}) {
    const Span* span = queue->firstFrom(position);
    for (std::uint32_t taken = 0; span && taken <= count; ++taken, span = queue->next(*span))
      spans.push_back(span);
  }
  for (const Subscription& subscription : channel.subscriptions) {
    for (const HeldSpans* held : {&subscription.held, &subscription.reserved}) {
      for (const Span& span : *held) {
        if (span.position + span.count > position) spans.push_back(&span);
      }
    }
  }
  const auto end =
      spans.begin() + std::min<std::ptrdiff_t>(std::ssize(spans), std::ptrdiff_t{count} + 1);
  std::partial_sort(spans.begin(), end, spans.end(),
                    [](const Span* a, const Span* b) { return a->position < b->position; });
  spans.erase(end, spans.end());
  return spans;
}

}  // namespace headrace
