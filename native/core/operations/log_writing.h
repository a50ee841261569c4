#pragma once

#include "core/model/core.h"

// Turns the entries that have changed into records, and keeps the log within about twice its live
// bytes: the oldest entries are written again at its end, so that its start can be deleted.
namespace headrace {

// Gives the journal all that the transaction is to store, and a slice of upkeep.
void writeTransaction(Core& core, Transaction& transaction);
void noteWritten(Core& core, Transaction& transaction);
// Leaves its changes to the next commit. The sends that it held must have been refused.
void noteNotWritten(Core& core, Transaction& transaction);
// Cuts off the records of sends that were refused.
void dropNewRecords(Core& core, Transaction& transaction);

bool canResumePostponed(const Core& core);
// Whether a commit with no changes would have work to do.
bool needsUpkeep(const Core& core);

}  // namespace headrace
