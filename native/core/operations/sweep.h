#pragma once

#include "core/model/core.h"

namespace headrace {

// Does a bounded slice of what is due at `core.now`.
void sweep(Core& core);
// When the core next needs a turn without any command; kNever for an idle one.
Millis nextDeadline(const Core& core);

}  // namespace headrace
