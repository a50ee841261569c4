#pragma once

#include <memory>
#include <string_view>

#include "core/core.h"
#include "core/redrive.h"
#include "link/link.h"

// The ops whose work grows with the number of channels, members or messages. Each answers `ticket`
// on `link`.
namespace headrace {

std::unique_ptr<LongOp> startPurgeAll(Core& core, Link& link, Ticket ticket,
                                      std::string_view pattern);
std::unique_ptr<LongOp> startRedrive(Core& core, Link& link, Ticket ticket, Redrive redrive);
std::unique_ptr<LongOp> startGroupMembers(Core& core, Link& link, Ticket ticket,
                                          std::string_view group);

}  // namespace headrace
