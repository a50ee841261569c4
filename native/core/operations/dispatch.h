#pragma once

#include "core/model/core.h"

// Delivers queued messages to subscribers.
namespace headrace {

// One round over the touched channels, which gives each subscriber a bounded share. Members of a
// group thus move in step, and one copy can serve them all. Returns true if work remains.
bool dispatch(Core& core);
bool needsDispatch(const Core& core);

// Puts the subscription at the end of its channel's rotation, if it has room and is not there.
void addToRotation(Core& core, Subscription& subscription);
void removeFromRotation(Subscription& subscription);
// The client's sink has room again.
void resumeDeliveries(Core& core, Client& client);

}  // namespace headrace
