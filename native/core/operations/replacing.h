#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

#include "core/model/core.h"
#include "core/operations/room.h"

// Sends whose message takes the place of those with its key.
//
// The others go only when the new one is accepted, so a send that the disk refuses removes nothing.
// Until then it is stored as pending, and a start finishes the replacement.
namespace headrace {

// Whether this replacement, or a later one of the same client and key, has been taken.
bool isRepeatedReplacement(const Core& core, const Client& client, std::string_view channel,
                           const SendOptions& options);
// For a message that is being sent, and has claimed its key.
void noteReplacement(Core& core, const Client& client, const Channel& channel,
                     const SendOptions& options, Span& span);
// The transaction's sends are refused.
void restoreSerials(Core& core, Transaction& transaction);
void loadSerial(Core& core, const KeyRecord& record, LogPlace place);
void forgetSerial(Core& core, ReplacementSerial& taken);
// Unset if it would replace nothing. Otherwise even a full channel has room for it.
std::optional<Room> roomToReplace(const Core& core, const Channel& channel,
                                  const SendOptions& options);

// For a loose span that is pending. Returns true if it has removed another.
bool replaceOthers(Core& core, Span& span);
// Ends a loose span whose attempt did not count, if a replacement waits behind it.
bool yieldToReplacement(Core& core, Span& span);
// Lets the key's replacement run, if nothing is left for it to wait behind. It changes no list.
void releaseReplacement(Core& core, KeyRef first);

}  // namespace headrace
