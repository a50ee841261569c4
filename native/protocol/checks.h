#pragma once

#include "core/config.h"
#include "link/link.h"
#include "wire/batch_reader.h"

namespace headrace {

// Checks all that must hold wherever an op is applied: its kind, its names, the sizes of its
// messages, and the permissions of the link's key. Throws Refusal or Violation.
void checkCommand(const Config& config, const Link& link, const Command& command);

}  // namespace headrace
