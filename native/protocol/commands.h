#pragma once

#include "cluster/bridge.h"
#include "core/model/core.h"
#include "link/link.h"
#include "wire/batch_reader.h"

namespace headrace {

// Checks one op, and applies it to the core or gives it to the cluster. A refusal goes to the
// client; a Violation is thrown.
void execute(Core& core, Bridge& bridge, Link& link, const Command& command);

}  // namespace headrace
