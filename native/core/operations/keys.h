#pragma once

#include <cstdint>
#include <string_view>
#include <vector>

#include "core/model/core.h"

// The keys that make a send a duplicate, and find its message. One lasts while a message with it is
// unfinished on its channel, and for the rule's `dedupe_ms` after that message was due.
namespace headrace {

// Null unless it is in use.
KeyedMessage* findKey(const Core& core, std::string_view channel, std::string_view key);
// Finds or makes it. The caller gives it a message or a timer.
KeyedMessage& openKey(Core& core, std::string_view channel, std::string_view key);
// In the order that they got it, and with those that are being stored. A null key has none.
std::vector<Span*> messagesWith(const KeyedMessage* key);
void addMessage(KeyedMessage& key, Span& span);

// For a message that is being sent.
void claimKey(Core& core, const Channel& channel, std::string_view key, Span& span);
// For a send: makes the key last until this time, with or without a message.
void startDedupeWindow(Core& core, const Channel& channel, KeyedMessage& key, Millis ends_at);
// The transaction's sends are refused.
void unclaimKeys(Core& core, Transaction& transaction);
// The span's message is leaving the channel.
void releaseKey(Core& core, Span& span, Fate fate);
// It lasts only for as long as its messages do.
void endDedupeWindow(Core& core, KeyedMessage& key);

}  // namespace headrace
