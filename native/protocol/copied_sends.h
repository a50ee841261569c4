#pragma once

#include "core/model/core.h"
#include "link/link.h"
#include "wire/batch_reader.h"

namespace headrace {

// Applies the group sends of another broker, from a GroupCopies op. Nobody awaits them, so those
// that cannot be applied or stored count as uncrossed.
void applyGroupCopies(Core& core, const Link& bridge_link, const Command& copies);

}  // namespace headrace
