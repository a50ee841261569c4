#pragma once

#include <cstdint>

#include "core/model/core.h"

// Commits the changes of durable channels, and holds back what must wait for them.
//
// A message is accepted only once it is stored, so one that the disk refuses never arrives. It is
// delivered only once the attempt is stored, so one that kills the broker uses up its attempts.
namespace headrace {

// The span is loose and was just appended. It may be merged away.
void acceptOnceStored(Core& core, Span& span);
void deliverOnceStored(Core& core, Subscription& subscription, Span& span);
// Calls `answer.tell` once all changes so far are stored or have failed, if the client is still
// there.
void answerOnceStored(Core& core, DeferredAnswer answer);
// The same for a range of a send's messages, which are confirmed or refused.
void confirmOnceStored(Core& core, const Client& client, Ticket ticket, std::uint32_t first,
                       std::uint32_t count);
// The same for the one message of a replacement, which is being stored.
void confirmReplacementOnceStored(Core& core, const Client& client, Ticket ticket,
                                  const Span& span);
bool areAllChangesStored(const Core& core);

// Starts a commit, if one is needed and none is running.
void commit(Core& core);
void committed(Core& core, const CommitResult& result);
void noteDiskStatus(Core& core, const CommitResult& status);
// Whether a broker that is stopping must wait for another commit. Upkeep does not count.
bool hasMoreToCommit(const Core& core);
// When `commit` next has something to do.
Millis nextCommit(const Core& core);

}  // namespace headrace
