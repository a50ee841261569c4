#pragma once

#include <memory>
#include <optional>
#include <string_view>

#include "core/model/core.h"

// What becomes of messages that were not consumed: another attempt, a dead letter, or their end.
namespace headrace {

// Where the messages of a span have gone. The channel is null if any of them has ended.
struct Place {
  const Channel* channel = nullptr;
  std::uint64_t position = 0;
};

// These two share what the last call made, if that is the same. An error is not kept while the
// broker is short of memory.
SharedError keepError(Core& core, std::string_view text);
std::shared_ptr<const Details> detailsWith(Core& core, std::optional<Failure> failure,
                                           SharedError last_error);

// An attempt at a loose span has failed. Without a `delay_ms`, the rule's backoff applies.
Place retry(Core& core, Span& span, std::string_view error, std::optional<Millis> delay_ms);
// The attempt does not count, and the loose span starts again as if it were sent with this delay.
// But in a lane that keeps its order, it keeps its place.
void defer(Core& core, Span& span, Millis delay_ms);
// Moves as much of a loose span as fits to its dead-letter channel, and ends the rest.
Place deadLetter(Core& core, Span& span, FailureReason reason, std::string_view error);
// A loose span's time has passed.
void expireLoose(Core& core, Span& span);
// The messages whose time has come, of a span whose first message's has. A cold span may give none,
// and then fires its timer again once it can tell.
Portion overdueIn(Core& core, Span& span, Millis first_due);
// Ends the messages of a queued span whose time has passed.
void expire(Core& core, Span& span);

}  // namespace headrace
