#pragma once

#include "core/core.h"

// Deals queued messages to subscribers.
namespace headrace {

// One round over the touched channels, which gives each subscriber a bounded share. Members of a
// group thus move in step, and one copy can serve them all. Returns true if work remains.
bool dispatch(Core& core);

// Puts the subscription at the end of its channel's rotation, if it has room and is not there.
void joinRotation(Core& core, Subscription& subscription);
void leaveRotation(Subscription& subscription);
// The peer's outlet has room again.
void unblock(Core& core, Peer& peer);

}  // namespace headrace
