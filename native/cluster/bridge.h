#pragma once

#include <cstdint>
#include <deque>
#include <memory>
#include <optional>
#include <string_view>
#include <utility>

#include "cluster/config.h"
#include "cluster/group_copies.h"
#include "cluster/routing.h"
#include "core/model/core.h"
#include "link/link.h"
#include "wire/batch_reader.h"

namespace headrace {

// The broker's side of the cluster bridge, which is an embedded client in src/cluster. An op that
// cannot be completed here goes to it after a ForwardedFrom op, and it answers the client after a
// ReplyTo op. All that is known of such an op is kept there.
class Bridge final : public InterestListener {
 public:
  Bridge(Core& core, ClusterConfig config) : core_(core), config_(std::move(config)) {}

  // The broker is clustered, whether or not the bridge is attached at the moment.
  bool isEnabled() const { return config_.enabled; }
  bool isAttached() const { return link_ != nullptr; }
  bool isOn(const Link& link) const { return link_ == &link; }
  // Does nothing for any other link.
  void detach(const Link& link);
  // Returns false unless the op is one of the bridge's own.
  bool handleControlOp(Link& link, const Command& command);
  // Null unless the bridge has said that this op of its own sends a dead letter.
  std::unique_ptr<Failure> takeFailure(const Link& link) {
    return isOn(link) ? std::move(failure_) : nullptr;
  }

  Routing route(const Link& from, const Command& command) const;
  bool isElsewhere(std::string_view channel) const {
    return isEnabled() && headrace::isElsewhere(core_, config_, channel);
  }

  // The bridge is to answer. Throws a Refusal if it is too far behind.
  void forwardToCluster(Link& from, Ticket ticket, const OpFields& op, const Messages& messages);
  // An op that follows up one that was forwarded, and has no answer.
  void forwardFollowUp(const Link& from, Ticket ticket, const Command& command);
  // A group send that has been applied here. Its sender waits only if the bridge is behind.
  // One that `is_deferred` waits for the disk instead.
  void copyGroupSend(Link& from, Ticket ticket, const Command& command, bool is_deferred);
  // Gives the bridge the copies that have gathered. It is due at the end of each turn.
  void flushCopies();
  // Defers an op's success until the cluster knows of every interest so far.
  // Returns false if it knows already.
  bool barrier(Link& from, Ticket ticket);

  void changed(const Interest& interest) override;

 private:
  // A group send whose confirmation is held back until the bridge has caught up.
  struct WaitingSender {
    std::uint32_t client_serial;
    Ticket ticket;
    std::uint32_t messages;
  };

  void flushCopies(PeerNumber peer, GroupCopies::Batch& batch);
  void confirmWaitingSenders();
  void reportLoaded();
  void forward(std::uint32_t serial, Ticket ticket, const OpFields& op, const Messages& messages,
               bool awaited);
  void forwardKept(std::string_view client_id, PeerNumber peer);
  void forwardQueue(Channel& channel);
  void sendToClient(std::uint32_t serial, const Command& command);

  Core& core_;
  const ClusterConfig config_;
  Link* link_ = nullptr;
  GroupCopies copies_;
  std::deque<WaitingSender> waiting_senders_;
  // Whom the bridge's next op is for.
  std::optional<std::uint32_t> reply_to_;
  std::unique_ptr<Failure> failure_;
  // Both are lowered by Released.
  std::uint64_t unpublished_bytes_ = 0;
  std::uint64_t unpublished_interests_ = 0;
};

}  // namespace headrace
