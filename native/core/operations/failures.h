#pragma once

#include <optional>
#include <string_view>

#include "core/model/core.h"

// What becomes of messages that were not consumed: another attempt, a dead letter, or their end.
namespace headrace {

// An attempt at a loose span has failed. Without a `delay_ms`, the rule's backoff applies.
void retry(Core& core, Span& span, std::string_view error, std::optional<Millis> delay_ms);
// Moves as much of a loose span as fits to its dead-letter channel, and ends the rest.
void deadLetter(Core& core, Span& span, FailureReason reason, std::string_view error);
// A loose span's time has passed.
void expireLoose(Core& core, Span& span);
// Ends the messages of a queued span whose time has passed.
void expire(Core& core, Span& span);

}  // namespace headrace
