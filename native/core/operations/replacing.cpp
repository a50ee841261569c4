#include "core/operations/replacing.h"

#include <algorithm>
#include <string>
#include <vector>

#include "core/operations/keys.h"
#include "core/operations/moves.h"
#include "core/operations/storing.h"

namespace headrace {
namespace {

// A client whose event loop is blocked repeats later than it meant to.
constexpr Millis kMinRepeatMs = 120'000;

// No text starts with this byte.
std::string keyOfReplacements(const Client& client, const SendOptions& options) {
  return std::string("\xFF").append(client.identity.name).append(options.key);
}

}  // namespace

bool isRepeatedReplacement(const Core& core, const Client& client, std::string_view channel,
                           const SendOptions& options) {
  const KeyedMessage* taken = findKey(core, channel, keyOfReplacements(client, options));
  return taken && taken->replacement >= options.replacement;
}

void noteReplacement(Core& core, const Client& client, const Channel& channel,
                     const SendOptions& options, Span& span) {
  KeyedMessage& taken = openKey(core, channel.name, keyOfReplacements(client, options));
  startDedupeWindow(core, channel, taken,
                    after(core.now, std::max(kMinRepeatMs, options.repeat_ms)));
  taken.replacement = options.replacement;
  if (span.keyed->later_spans) span.replacement = Replacement::Pending;
}

std::optional<Room> roomToReplace(const Core& core, const Channel& channel,
                                  const SendOptions& options) {
  std::optional<std::uint64_t> freed_bytes;
  for (const Span* span : messagesWith(findKey(core, channel.name, options.key))) {
    if (!span->holder) freed_bytes = freed_bytes.value_or(0) + span->bytes;
  }
  if (!freed_bytes) return std::nullopt;
  const std::uint64_t limit = channel.rule.max_bytes;
  return Room{1, limit - std::min(limit, channel.bytes - *freed_bytes)};
}

bool replaceOthers(Core& core, Span& span) {
  bool has_removed = false;
  bool is_behind = false;
  for (Span* other : messagesWith(span.keyed)) {
    if (other == &span || other->replacement == Replacement::Pending) continue;
    if (other->holder) {
      is_behind = true;
      continue;
    }
    if (other->state == SpanState::Queued && !other->was_held && !span.scheduled)
      span.position = std::min(span.position, other->position);
    finish(core, detach(core, *other, whole(*other)), Fate::Purged);
    has_removed = true;
  }
  span.replacement = is_behind ? Replacement::Behind : Replacement::None;
  storeChange(core, span);
  return has_removed;
}

bool yieldToReplacement(Core& core, Span& span) {
  if (!span.keyed || !span.keyed->later_spans) return false;
  const std::vector<Span*> all = messagesWith(span.keyed);
  const auto is_behind = [](const Span* other) {
    return other->replacement == Replacement::Behind;
  };
  if (std::none_of(all.begin(), all.end(), is_behind)) return false;
  finish(core, span, Fate::Purged);
  return true;
}

void releaseReplacement(Core& core, const KeyedMessage& key) {
  if (key.span->replacement == Replacement::None) return;
  Span* behind = nullptr;
  for (Span* span : messagesWith(&key)) {
    if (span->replacement == Replacement::None) return;
    if (span->replacement == Replacement::Behind) behind = span;
  }
  if (!behind) return;
  behind->replacement = Replacement::None;
  // Its TTL starts now, as that of a delayed message starts when it is due.
  if (!behind->scheduled) behind->accepted_at = core.now;
  storeChange(core, *behind);
  if (behind->state == SpanState::Withheld) endWithholding(core, *behind);
}

}  // namespace headrace
