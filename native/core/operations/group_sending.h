#pragma once

#include <cstdint>
#include <string_view>

#include "core/model/core.h"

// Sends to the members of groups.
namespace headrace {

// Stores the messages once, for every member with room. Returns false, and sends none, if the
// broker lacks the memory for all. With a durable member it throws BROKER_FULL instead.
bool groupSend(Core& core, std::string_view name, Messages messages, Millis ttl_ms);

// Gives the recent group sends, in their order, to the memberships of the client's own channels and
// group queues whose serial is above `after_serial`.
void replayRecentSends(Core& core, const Client& client, std::uint64_t after_serial);

}  // namespace headrace
