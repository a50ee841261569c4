#pragma once

#include <cstdint>
#include <string_view>

#include "core/model/core.h"

// Requests queue like messages, apart from them. Replies go straight to the caller.
namespace headrace {

// `body` is one message. Throws NO_RESPONDER, CHANNEL_FULL, MESSAGE_TOO_LARGE or BROKER_FULL.
void request(Core& core, Client& client, CallId id, std::string_view name, Messages body,
             Millis ttl_ms);
// Any mode but Part settles the request, which may end a lingering subscription.
void reply(Core& core, Subscription& responder, std::uint64_t number, const Reply& answer);
// The caller has room for more parts of a stream.
void pull(Client& client, CallId id, std::uint32_t parts);
// A request that is still queued is dropped.
void cancelCall(Core& core, Client& client, CallId id);

// What the queues tell of a request's span.
void requestDelivered(Core& core, const Span& span);
// Returns whether its caller still waits.
bool requestReturned(Core& core, const Span& span);
void requestUnreadable(Core& core, const Span& span);
void requestEnded(Core& core, const Span& span, Fate fate);

}  // namespace headrace
