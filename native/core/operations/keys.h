#pragma once

#include <string_view>

#include "core/model/core.h"

// The keys that make a send a duplicate. One lasts while a message with it is unfinished on its
// channel, and for the rule's `dedupe_ms` after that message came.
namespace headrace {

bool isKeyInUse(const Core& core, const Channel& channel, std::string_view key);
// Finds or makes it. The caller gives it a message or a timer.
KeyedMessage& openKey(Core& core, std::string_view channel, std::string_view key);
// For a message that is being sent.
void claimKey(Core& core, const Channel& channel, std::string_view key, Span& span);
// The span's message has left the channel.
void releaseKey(Core& core, Span& span);
// It lasts only for as long as its message does.
void endDedupeWindow(Core& core, KeyedMessage& key);

}  // namespace headrace
