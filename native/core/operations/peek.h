#pragma once

#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

#include "core/model/core.h"

namespace headrace {

// What a client sees of a span's state. The values travel on the wire.
enum class MessageState : std::uint8_t { Queued, Delayed, InFlight };

// For a span that is accepted.
MessageState stateOf(const Span& span);

// The channel's spans that have messages at `position` or later, oldest first: enough of them to
// hold `count` messages and one more, if there are that many.
std::vector<Span*> spansFrom(const Channel& channel, std::uint64_t position, std::uint32_t count,
                             std::optional<MessageState> state = {});
// The latest accepted message with a key, or null.
KeyRef latestWith(const Core& core, std::string_view channel, std::string_view key);

}  // namespace headrace
