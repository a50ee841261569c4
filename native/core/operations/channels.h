#pragma once

#include <string_view>

#include "core/model/core.h"

// The life of channels.
namespace headrace {

// Finds or makes the channel, and touches it. Throws BROKER_FULL.
Channel& openChannel(Core& core, std::string_view name, ChannelKind kind = ChannelKind::Queue);
// The same, but null if the broker has no room for it.
Channel* tryOpenChannel(Core& core, std::string_view name, bool ignores_limits);
// Schedules the channel for the next dispatch. Only that removes channels, so a reference to one
// stays valid throughout a command.
void touch(Core& core, Channel& channel);
// Removes the channel if nothing needs it.
void removeIfUnused(Core& core, Channel& channel);

}  // namespace headrace
