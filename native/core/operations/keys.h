#pragma once

#include <cstdint>
#include <string_view>
#include <vector>

#include "core/model/core.h"

// The keys that make a send a duplicate, and find its message. One lasts while a message with it is
// unfinished on its channel, and for the rule's `dedupe_ms` after that message was due.
namespace headrace {

// About what the keys of these messages will take.
inline std::uint64_t memoryFor(const Keys& keys, const Messages& messages) {
  constexpr std::uint64_t kOverheadBytes = 48;
  return keys.empty() ? 0 : keys.bytes() + kOverheadBytes * messages.count();
}

bool isInUse(const Core& core, KeyRef key);
// None unless it is in use. It is the first with that text.
KeyRef findKey(const Core& core, std::string_view channel, std::string_view key);
// The same for the key of a span's first message.
KeyRef firstKeyLike(const Core& core, const Span& span);
// The keys like this first one that have a message, in the order that they got it. Those that are
// being stored count.
std::vector<KeyRef> messagesWith(const Core& core, KeyRef first);

// Consecutive keys of a page, whose messages have no span yet.
struct NewKeys {
  KeyPage* page = nullptr;
  std::uint32_t first = 0;
  std::uint32_t count = 0;
};

// Adds the keys of a prefix of the messages that are being sent, which ends before a duplicate. The
// first must not be one, unless it is a replacement.
NewKeys claimKeys(Core& core, Channel& channel, const Messages& messages,
                  const SendOptions& options);
// The span's messages take the first of them.
void giveKeys(Span& span, NewKeys& keys);
// For a span that has got its keys other than by a send.
void indexKeys(Core& core, const Span& span);
// Copies the keys of a span that is about to move to this channel. They get no window.
NewKeys copyKeys(Core& core, const Span& span, Channel& target);
// The transaction's sends are refused.
void restoreWindows(Core& core, Transaction& transaction);
// The span's messages are leaving the channel.
void releaseKeys(Core& core, Span& span, Fate fate);
// Forgets a page's keys that are no longer in use, and times the next look. The page may end.
void tidyKeys(Core& core, KeyPage& page);

}  // namespace headrace
