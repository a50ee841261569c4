#pragma once

#include <memory>

#include "core/model/core.h"
#include "link/long_op.h"
#include "wire/batch_reader.h"

namespace headrace {

// A Reclaim or a late Settle may be about messages that are on the disk alone. Returns what it must
// wait for before it is applied, or null.
std::unique_ptr<LongOp> awaitClaimedBodies(Core& core, Client& client, const Command& command);

}  // namespace headrace
