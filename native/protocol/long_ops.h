#pragma once

#include <memory>
#include <string_view>

#include "cluster/bridge.h"
#include "core/model/core.h"
#include "core/operations/redrive.h"
#include "core/operations/removal.h"
#include "link/link.h"

// The ops whose work grows with the number of channels, members or messages. Each answers `ticket`
// on `link`.
namespace headrace {

std::unique_ptr<LongOp> startPurgeAll(Core& core, Link& link, Ticket ticket,
                                      std::string_view pattern);
// Purges this broker, and then has the bridge purge the others and answer.
std::unique_ptr<LongOp> startClusterPurgeAll(Core& core, Bridge& bridge, Link& link, Ticket ticket,
                                             std::string_view pattern);
std::unique_ptr<LongOp> startRedrive(Core& core, Link& link, Ticket ticket, Redrive redrive);
std::unique_ptr<LongOp> startRemoval(Core& core, Link& link, Ticket ticket,
                                     std::string_view channel, Removal removal);
std::unique_ptr<LongOp> startGroupMembers(Core& core, Link& link, Ticket ticket,
                                          std::string_view group);

}  // namespace headrace
