#pragma once

#include <memory>

#include "core/model/core.h"
#include "link/long_op.h"
#include "wire/batch_reader.h"

namespace headrace {

// A producer that is faster than the disk fills the memory with bodies that are about to be stored,
// and then dropped. Its link is then held up by this op, instead of having its send refused. Null
// if the command need not wait.
std::unique_ptr<LongOp> throttle(Core& core, const Command& command);

}  // namespace headrace
