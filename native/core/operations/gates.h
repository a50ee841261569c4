#pragma once

#include <algorithm>
#include <cstdint>
#include <string_view>

#include "core/model/core.h"

// How many messages may start: the pause, concurrency and rate of channels and lanes.
//
// A message that is reserved takes up room in a rate, but its time counts from its delivery. So a
// slow commit cannot bring the starts of two windows together.
namespace headrace {

inline std::uint64_t roomInConcurrency(const Gate& gate) {
  return gate.limits.concurrency - std::min(gate.limits.concurrency, gate.running);
}
inline std::uint64_t roomInRate(const Gate& gate) {
  const std::uint64_t most = gate.limits.rate_max;
  return most - std::min(most, gate.starts.count() + gate.reserved);
}
inline std::uint64_t roomIn(const Gate& gate) {
  return gate.is_paused ? 0 : std::min(roomInConcurrency(gate), roomInRate(gate));
}
// What keeps all of its messages from starting, if anything does.
Limit limitOn(const Channel& channel);
// It has a pause or starts to remember, and so keeps its channel or lane.
inline bool isInUse(const Gate& gate) { return gate.is_paused || gate.starts.count() > 0; }

// Whether a span's starts count anywhere.
inline bool isGated(const Span& span) {
  return span.channel->gate || (span.lane_queue && span.lane_queue->lane->limits.any());
}
// These three are for a held span that is gated.
void countRunning(Core& core, const Span& span);
void uncountRunning(Core& core, const Span& span, std::uint32_t count);
void countStarts(Core& core, Span& span);
// A loose span was reserved or delivered, and never reached the application.
void refundStarts(Core& core, Span& span);
void expireStarts(Core& core, Gate& gate);

// Finds or makes it.
Gate& openGate(Core& core, Channel& channel);
void loadGate(Core& core, const GateRecord& record, LogPlace place);

// Throws BROKER_FULL.
void pause(Core& core, std::string_view name);
void resume(Core& core, Channel& channel);

}  // namespace headrace
