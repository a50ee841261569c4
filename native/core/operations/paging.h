#pragma once

#include <cstdint>
#include <functional>
#include <vector>

#include "core/model/core.h"

// Drops stored bodies from memory, and reads them back before they are needed.
namespace headrace {

// Has a cold span's block read before any that is only read ahead.
void requestBodies(Core& core, const Span& span);
// Throws BROKER_FULL if the last try to read the span's block failed.
void requireReadable(const Core& core, const Span& span);
// For a channel that has a consumer with room, and whose next span is in a block.
void readAhead(Core& core, Channel& channel);
// Calls `work` now if no other waits, and after each load until it returns true.
void workWithBodies(Core& core, std::function<bool()> work);

// Drops bodies until this much memory is free, or none can go.
void freeMemoryFor(Core& core, std::uint64_t bytes);

// Drops the bodies that there is no room for, and starts a load if one is needed and none is
// running.
void page(Core& core);
void loaded(Core& core, const std::vector<BlockRead>& reads);
// When `page` next has something to do.
Millis nextLoad(const Core& core);

}  // namespace headrace
