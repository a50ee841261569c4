#pragma once

#include <cstdint>

#include "core/model/core.h"

// A message that crashes its worker takes down all that the worker holds, and each of those is then
// a suspect. A suspect's last attempt runs beside no other suspect, so that a crash shows which one
// is to blame. Other messages never wait for that.
namespace headrace {

// It is about to be delivered for the last time, and so must be delivered singly.
inline bool isSuspectsLastAttempt(const Span& waiting) {
  return waiting.maybe_poison != Poison::None &&
         waiting.deliveries + 1 >= waiting.channel->rule.max_deliveries;
}
bool mayStart(const Core& core, const Client& client, const Span& suspect);
// Takes the suspects that none of the channel's ready subscribers may start from its head.
void withholdSuspects(Core& core, Channel& channel);

// For a held span of suspects.
void countSuspects(Core& core, const Span& span);
void uncountSuspects(Core& core, const Span& span, std::uint32_t count);
// Its worker has died during another suspect's last attempt, which takes the blame.
bool isBystander(const Span& span, const Suspects& at_death);

}  // namespace headrace
