#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <string_view>
#include <vector>

#include "core/model/core.h"
#include "core/operations/subscriptions.h"

// Attempts that fail while their worker may still be at work: at a timeout, or with its link. The
// broker remembers where the messages went, so that the worker's outcome can still count.
namespace headrace {

struct AttemptsEnd {
  std::string_view error;
  // How many attempts the messages have used.
  std::uint32_t deliveries = 0;
  // Unset for the rule's backoff.
  std::optional<Millis> delay_ms = {};
  bool is_reclaimable = false;
};

// For a loose span that the subscription held.
void endAttempts(Core& core, const Subscription& subscription, Span& span, const AttemptsEnd& end);
bool hasEndedAttempts(const ClientIdentity& identity, SubscriptionId id);
void forgetEndedAttempts(ClientIdentity& identity);

// Applies the outcome to those that have not started again, and tells the client of the others.
void settleLate(Core& core, Client& client, SubscriptionId id, const Settlement& settlement);
// Calls `take` with each loose span that the client may take back, as it was during its attempt.
void takeReclaimable(Core& core, Client& client, SubscriptionId id, const Channel& channel,
                     const std::function<void(Span& span, std::uint64_t number)>& take);
// Either of those passes over a span of several messages that is cold, which this adds to `spans`.
void findColdEnded(Core& core, Client& client, SubscriptionId id, DeliveryRange range,
                   std::vector<const Span*>& spans);

}  // namespace headrace
