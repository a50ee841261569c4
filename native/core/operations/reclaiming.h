#pragma once

#include <algorithm>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "core/model/core.h"

// Lets a client on a new link keep the messages that it held on its last.
//
// After a start, what was stored as in flight is held by an absent client, under the subscription
// ids and delivery numbers that the real one knows. A reclaim moves it to a lingering subscription
// with the same id and numbers, so the client's settlements need no change, and nor does the disk.
namespace headrace {

inline constexpr std::string_view kBrokerDied =
    "The worker died with the broker's process, or outlived it.";

// Who held a span when the last broker ended.
struct FormerHolder {
  std::string client_id;
  SubscriptionId subscription = 0;
  std::uint64_t delivery = 0;
  // That broker was closed on purpose.
  bool was_released = false;
};

struct Claim {
  SubscriptionId id = 0;
  std::string_view channel;
  // The application has not seen the deliveries from this one on, which go back.
  std::uint64_t first_unseen = 0;
  bool acknowledges = false;
  Millis ack_timeout_ms = kNever;
};

inline bool isAbsent(const Client& client) {
  return client.identity.absent_client.get() == &client;
}
// For a span that was in flight when the broker was closed on purpose. Its attempt counts, since it
// may have run. But a deploy never uses up the last one.
inline std::uint32_t deliveriesAfterRelease(const Span& span) {
  return std::min(span.deliveries, span.channel->rule.max_deliveries - 1);
}
// For a loose span that a start has loaded. It is a suspect unless the last broker released it.
void holdForAbsentClient(Core& core, Span& span, const FormerHolder& holder);
// Gives every absent client `reclaim_ms` from now on.
void startWaitingForHolders(Core& core);
// The broker itself stood still for this long.
void waitLongerForHolders(Core& core, Millis ms);
// Fails the attempts of an absent client's subscription, and ends it.
void stopWaitingForHolder(Core& core, Subscription& subscription);
// Ends an absent client that holds nothing.
void removeIfUnused(Core& core, Client& absent_client);

// Returns the deliveries that are the client's from now on, in their order.
std::vector<DeliveryRange> reclaim(Core& core, Client& client, const Claim& claim);
// The spans that `reclaim` would pass over until they are read.
std::vector<const Span*> findColdReclaimable(Core& core, Client& client, SubscriptionId id);

}  // namespace headrace
