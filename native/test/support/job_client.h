#pragma once

#include <algorithm>
#include <array>
#include <map>
#include <set>
#include <string>
#include <vector>

#include "test/support/client.h"

namespace headrace::test {

// A client of the storage simulation, and what it has yet to hear or to settle.
struct JobClient {
  struct Send {
    Texts labels;
    std::size_t answered = 0;
    // The key of the jobs that it replaces.
    std::string replaces = {};
  };
  struct Delivery {
    SubscriptionId subscription;
    std::uint64_t number;
    std::string label;
    bool is_from_group;
    // As far as its worker has been told, the attempt is still its own.
    bool is_running = true;
  };
  struct Source {
    std::string channel;
    std::uint32_t timeout_ms = 0;
    std::uint64_t next_number = 0;
    bool is_active = true;
  };

  JobClient(Rig& rig, std::uint8_t own_token) : token(own_token), link(rig, own_token) {
    link.revision =
        std::array{1U, kJobControlRevision, kProtocolRevision, kProtocolRevision}.at(token % 4);
    link.reconnect();
    link.id = newestClientId(rig.core());
  }

  // It knows nothing of reclaiming.
  bool isReleased() const { return token % 4 == 0; }
  bool knowsLanes() const { return link.revision >= kLanesRevision; }
  bool isHeldUp() const { return link.confirmed < link.sequence; }

  template <typename Condition>
  void endAttempts(SubscriptionId id, Condition is_ended) {
    for (Delivery& delivery : deliveries) {
      if (delivery.subscription == id && is_ended(delivery.number)) delivery.is_running = false;
    }
  }

  // One that awaits the answer to its Reclaim may yet be told that it has lost the job.
  template <typename Condition>
  std::ptrdiff_t countAttempts(Condition counts) const {
    if (isReleased() || !reclaims.empty()) return 0;
    return std::count_if(deliveries.begin(), deliveries.end(), [&](const Delivery& delivery) {
      return delivery.is_running && counts(delivery);
    });
  }

  const std::uint8_t token;
  TestClient link;
  std::map<Ticket, Send> sends;
  // For each, the channel, and what it may show.
  std::map<Ticket, std::pair<const char*, std::set<std::string>>> peeks;
  // For each, the subscription, and whether all of its running attempts must be kept.
  std::map<Ticket, std::pair<SubscriptionId, bool>> reclaims;
  // A Reclaim before this ticket may have come late, and then outlasts a crash only once it is
  // stored.
  Ticket late_reclaims_end = 0;
  // The channels of the pauses that no resume has followed.
  std::map<Ticket, std::string> pauses;
  // The labels of the acknowledgements that counted.
  std::map<Ticket, std::string> acknowledged;
  std::vector<Delivery> deliveries;
  std::map<SubscriptionId, Source> subscriptions;
  SubscriptionId last_subscription = 0;
  std::uint64_t replacements = 0;
};

}  // namespace headrace::test
