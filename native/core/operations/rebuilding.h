#pragma once

#include <cstdint>
#include <vector>

#include "core/model/core.h"

// Copies what is still needed of a block to a new one, so that the old one can be deleted.
namespace headrace {

// Does so for the blocks that have stayed mostly waste, as far as the disk has room.
void compactBlocks(Core& core);
Millis nextBlockCompaction(const Core& core);
// The room on the disk that would let it keep up.
std::uint64_t roomForCompaction(const Core& core);
// Call it with each result from the disk.
void allowCompaction(Core& core);

// The block was read, and has damage but for the records at these offsets. The other messages
// become dead letters, with empty bodies.
void repair(Core& core, Block& block, const std::vector<std::uint32_t>& intact);

}  // namespace headrace
