#pragma once

#include <cstdint>
#include <deque>
#include <memory>
#include <string>
#include <vector>

#include "core/model/core.h"
#include "link/long_op.h"
#include "link/network.h"
#include "wire/batch_writer.h"

namespace headrace {

struct FlushQueue;

// The broker's side of one client's stream of batches. It keeps each frame until the client has
// confirmed it, so that a new connection can carry on where the last one broke.
class Link final : public ClientSink, public Timer {
 public:
  Link(Core& core, FlushQueue& flush_queue, const Origin& origin, std::string_view client_id,
       std::uint64_t number);
  Link(const Link&) = delete;
  Link& operator=(const Link&) = delete;
  ~Link() override;

  // Welcomes a connection, and repeats the frames that are unconfirmed.
  void attach(const Origin& origin, bool clustered);
  void detach();
  // The connection may be gone: delivers nothing until a ping is answered.
  void suspect();
  // Takes in a batch's counters. Returns true if its ops are new. Throws Violation.
  bool accept(const wire::Batch& batch);
  // The oldest batch that was accepted has been applied whole, and may be confirmed.
  void batchApplied() { ++received_; }
  // The broker itself stood still for this long, which is not the client's silence.
  void excusePause(Millis ms);
  void confirmUpTo(std::uint64_t sequence);
  // Sends what has been gathered, if there is anything to send.
  void flush();
  // Makes the next flush send a frame, which confirms all that was received.
  void requestConfirm();

  // When `hasEnded` should next be asked.
  Millis nextCheck() const;
  bool hasEnded() const;
  bool isSuspect() const { return state_ == State::Suspect; }
  bool isAt(const Origin& origin) const;
  // The client confirms nothing while its answers pile up.
  bool exceedsUnconfirmedLimit() const;
  std::size_t gatheredBytes() const { return writer_ ? writer_->size() : 0; }

  Network& network() const { return network_; }
  const std::string& route() const { return route_; }
  int descriptor() const { return descriptor_; }
  const Access& access() const { return access_; }
  std::uint64_t number() const { return number_; }
  Client& client() const { return *client_; }
  LongOpQueue& startLongOp(std::unique_ptr<LongOp> op) {
    if (!long_op_queue) long_op_queue = std::make_unique<LongOpQueue>();
    long_op_queue->op = std::move(op);
    return *long_op_queue;
  }
  Ticket takeTicket() { return next_ticket_++; }

  bool hasRoom() const override;
  bool hasRoomForReplies() const override;
  void deliver(SubscriptionId id, const Span& span) override;
  void waiting(Ticket ticket, std::uint32_t done) override;
  void storing(Ticket ticket, std::uint32_t end, bool is_repeat) override;
  void refused(Ticket ticket, std::uint32_t first, std::uint32_t count,
               const Refusal& refusal) override;
  void duplicates(Ticket ticket, std::uint32_t first, std::uint32_t count) override;
  void replaced(Ticket ticket) override;
  void purged(SubscriptionId id) override;
  void revoked(SubscriptionId id, DeliveryRange range, RevokeReason reason) override;
  void tooLate(SubscriptionId id, std::string_view channel, std::uint64_t count) override;
  void lapsed(SubscriptionId id) override;
  void limitPrefetch(SubscriptionId id, PrefetchLimit limit) override;
  void membershipChanged(std::uint64_t serial, const MembershipChange& change) override;
  void reply(CallId call, const Reply& answer) override;
  void callFailed(CallId call, const Refusal& refusal) override;
  void pull(SubscriptionId id, std::uint64_t number, std::uint32_t parts) override;
  void cancelCall(SubscriptionId id, std::uint64_t number) override;
  void result(Ticket ticket, std::string_view report);
  // Adds any op to the next batch.
  void write(const OpFields& fields, const Messages& messages = {}) {
    writer().add(fields, messages);
  }
  void write(const OpFields& fields, const Span& span) { writer().add(fields, span); }

  Hook<Link> in_flush_queue;
  // Null unless it has a long op.
  std::unique_ptr<LongOpQueue> long_op_queue;
  Hook<Link> in_long_ops;
  // It had a link to an earlier broker, and has so far done nothing but restore what it had.
  bool is_restoring = false;
  // Of the protocol, as the client knows it.
  std::uint32_t revision = 0;
  // The handshake that last attached it.
  std::uint64_t attempt = 0;
  // One of the broker's own embedded clients, which is not counted among the clients.
  bool internal = false;

 private:
  enum class State : std::uint8_t { Connected, Suspect, Detached };

  void deliverSingly(SubscriptionId id, const Span& span);
  BatchWriter& writer();
  void transmit(const Frame& frame);
  bool wantsConfirmation() const;
  std::uint64_t outputBytes() const;
  Ticket storedTickets();

  Core& core_;
  FlushQueue& flush_queue_;
  Network& network_;
  const Access& access_;
  const std::uint64_t number_;
  std::string route_;
  int descriptor_ = -1;
  State state_ = State::Detached;
  Millis last_frame_at_ = 0;
  Millis detached_at_ = 0;

  std::uint64_t accepted_ = 0;
  std::uint64_t received_ = 0;
  Ticket next_ticket_ = 0;
  // The changes of the ops below `stored_tickets_` are stored. Those below `storing_tickets_` will
  // be, with this transaction.
  Ticket stored_tickets_ = 0;
  Ticket storing_tickets_ = 0;
  std::uint64_t storing_transaction_ = 0;
  std::uint64_t confirmed_ = 0;
  std::deque<Frame> unconfirmed_;
  std::uint64_t unconfirmed_bytes_ = 0;
  std::uint64_t ping_sent_ = 0;
  std::uint64_t ping_answered_ = 0;
  // The ping whose answer lifts a suspicion.
  std::uint64_t probe_ = 0;
  std::uint64_t pending_pong_ = 0;
  bool confirm_requested_ = false;

  std::unique_ptr<BatchWriter> writer_;
  MemoryCharge charge_;
  Client* client_;
};

// What links share: who has something to send, and the writers to gather it in.
struct FlushQueue {
  List<Link, &Link::in_flush_queue> pending;
  std::vector<std::unique_ptr<BatchWriter>> spare_writers;
};

}  // namespace headrace
