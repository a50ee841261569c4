#pragma once

#include <string_view>

#include "core/values/config.h"
#include "link/link.h"
#include "wire/batch_reader.h"

namespace headrace {

// Checks all that must hold wherever an op is applied: its kind, its names, the sizes of its
// messages, and the permissions of the link's key. Throws Refusal or Violation.
void checkCommand(const Config& config, const Link& link, const Command& command);
// Throws UNAUTHORIZED unless the link's key may send to the channel.
void checkSendTo(const Link& link, std::string_view channel);
// Throws BROKER_FULL if the client has too many answers unread.
void requireRoomForResult(const Link& link);

}  // namespace headrace
