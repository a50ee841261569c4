#pragma once

#include "core/model/core.h"

// Delivers queued messages to subscribers.
namespace headrace {

// One round over the touched channels, which gives each subscriber a bounded share. Members of a
// group thus move in step, and one copy can serve them all. Returns true if work remains.
bool dispatch(Core& core);

// Hands a loose span, whose attempt is counted already, to the subscription's client.
void deliver(Core& core, Subscription& subscription, Span& span);

// Puts the subscription at the end of its channel's rotation, if it has room and is not there.
void addToRotation(Core& core, Subscription& subscription);
void removeFromRotation(Subscription& subscription);
// The client's sink has room again.
void resumeDeliveries(Core& core, Client& client);

}  // namespace headrace
