#include "core/operations/peek.h"

#include <algorithm>

#include "core/operations/keys.h"

namespace headrace {

MessageState stateOf(const Span& span) {
  if (span.holder) return MessageState::InFlight;
  return span.state == SpanState::Delayed ? MessageState::Delayed : MessageState::Queued;
}

KeyRef latestWith(const Core& core, std::string_view channel, std::string_view key) {
  KeyRef latest;
  for (const KeyRef message : messagesWith(core, findKey(core, channel, key))) {
    const Span& span = message.span();
    if (span.replacement == Replacement::Behind) return message;
    if (span.state != SpanState::Storing) latest = message;
  }
  return latest;
}

std::vector<Span*> spansFrom(const Channel& channel, std::uint64_t position, std::uint32_t count,
                             std::optional<MessageState> state) {
  // The spans of a list all have one state.
  const auto is_wanted = [&](const auto& list) {
    return !list.empty() && (!state || stateOf(*list.front()) == *state);
  };
  std::vector<Span*> spans;
  for (const SpanQueue* queue : channel.waitingLists()) {
    Span* span = is_wanted(*queue) ? queue->firstFrom(position) : nullptr;
    for (std::uint32_t taken = 0; span && taken <= count; ++taken, span = queue->next(*span))
      spans.push_back(span);
  }
  for (const Subscription& subscription : channel.subscriptions) {
    for (const HeldSpans* held : {&subscription.held, &subscription.reserved}) {
      if (!is_wanted(*held)) continue;
      for (Span& span : *held) {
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
