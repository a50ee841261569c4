#pragma once

#include "core/model/core.h"
#include "link/link.h"
#include "wire/ops.h"

namespace headrace {

// Answers with a page of a channel's messages, as they are now. If their bodies must be read from
// the disk, the answer comes later, and the client's other ops do not wait for it. Throws Refusal.
void peek(Core& core, Link& link, Ticket ticket, const ops::Peek& op);

}  // namespace headrace
