#include "link/link.h"

#include <algorithm>
#include <utility>

#include "core/operations/clients.h"
#include "core/operations/dispatch.h"
#include "core/operations/durability.h"
#include "wire/ops.h"

namespace headrace {
namespace {

// Unconfirmed bytes past which a client gets no deliveries, loses replies, and loses its link.
constexpr std::uint64_t kWindowBytes = std::uint64_t{4} * kMiB;
constexpr std::uint64_t kNarrowWindowBytes = std::uint64_t{256} * kKiB;
constexpr std::uint64_t kReplyLimitBytes = std::uint64_t{64} * kMiB;
constexpr std::uint64_t kMaxUnconfirmedBytes = std::uint64_t{256} * kMiB;
// Counting each frame as at least this much bounds their number too.
constexpr std::uint64_t kFrameOverheadBytes = 512;
// libzmq's buffers for one connection, roughly.
constexpr std::uint64_t kConnectionBytes = std::uint64_t{16} * kKiB;
constexpr Millis kProbeEveryMs = 20;
constexpr std::size_t kMaxSpareWriters = 16;

std::uint64_t costOf(const Frame& frame) { return frame->size() + kFrameOverheadBytes; }

}  // namespace

Link::Link(Core& core, FlushQueue& flush_queue, const Origin& origin, std::string_view client_id,
           std::uint64_t number)
    : Timer(TimerKind::Link),
      core_(core),
      flush_queue_(flush_queue),
      network_(origin.network),
      access_(origin.access),
      number_(number),
      charge_(core.counters, sizeof(Link) + sizeof(Client) + kConnectionBytes),
      client_(&addClient(core, client_id, *this)) {}

Link::~Link() {
  if (in_flush_queue.linked()) flush_queue_.pending.remove(*this);
}

void Link::attach(const Origin& origin, bool clustered) {
  route_ = origin.route;
  descriptor_ = origin.descriptor;
  state_ = State::Connected;
  last_frame_at_ = core_.now;
  ping_answered_ = ping_sent_;
  client_->tracks_attempts = revision >= kJobControlRevision;
  client_->limits_prefetch = revision >= kLanesRevision;
  client_->can_return =
      revision >= kJobControlRevision && network_.isRemote() && core_.config.reclaim_ms > 0;
  transmit(welcomeFrame(core_.config, clustered, number_, core_.now));
  for (const Frame& frame : unconfirmed_) transmit(frame);
  requestConfirm();
  if (hasRoom()) resumeDeliveries(core_, *client_);
}

void Link::detach() {
  if (state_ == State::Detached) return;
  state_ = State::Detached;
  detached_at_ = core_.now;
}

void Link::suspect() {
  if (state_ == State::Detached) return;
  if (state_ == State::Connected) probe_ = ping_sent_ + 1;
  state_ = State::Suspect;
  requestConfirm();
}

bool Link::accept(const wire::Batch& batch) {
  last_frame_at_ = core_.now;
  confirmUpTo(static_cast<std::uint64_t>(batch.received()));
  ping_answered_ = std::max(ping_answered_, static_cast<std::uint64_t>(batch.pong()));
  if (ping_answered_ > ping_sent_) throw Violation("it answered a ping that was never sent");
  if (state_ == State::Suspect && ping_answered_ >= probe_) state_ = State::Connected;
  if (hasRoom()) {
    resumeDeliveries(core_, *client_);
  } else if (wantsConfirmation()) {
    requestConfirm();
  }
  if (batch.ping() > 0) {
    pending_pong_ = static_cast<std::uint64_t>(batch.ping());
    requestConfirm();
  }

  const auto sequence = static_cast<std::uint64_t>(batch.sequence());
  if (sequence <= accepted_) return false;
  if (sequence != accepted_ + 1) throw Violation("a batch is missing from its sequence");
  accepted_ = sequence;
  return true;
}

void Link::excusePause(Millis ms) {
  last_frame_at_ = std::min(last_frame_at_ + ms, core_.now);
  detached_at_ = std::min(detached_at_ + ms, core_.now);
  for (auto& entry : client_->subscriptions) postpone(core_, entry.second, ms);
}

void Link::confirmUpTo(std::uint64_t sequence) {
  if (sequence > confirmed_ + unconfirmed_.size()) {
    throw Violation("it confirmed a batch that was never sent");
  }
  for (; confirmed_ < sequence; ++confirmed_) {
    unconfirmed_bytes_ -= costOf(unconfirmed_.front());
    charge_.subtract(costOf(unconfirmed_.front()));
    unconfirmed_.pop_front();
  }
}

void Link::flush() {
  BatchWriter& gathered = writer();
  flush_queue_.pending.remove(*this);
  const bool has_ops = !gathered.empty();
  if (has_ops || confirm_requested_) {
    BatchHeader header{.received = received_, .pong = pending_pong_, .clock_ms = core_.now};
    if (client_->tracks_attempts) header.stored = storedTickets();
    if (has_ops) header.sequence = confirmed_ + unconfirmed_.size() + 1;
    if (isSuspect() || wantsConfirmation()) header.ping = ++ping_sent_;
    const Frame frame = gathered.finish(header);
    if (has_ops) {
      unconfirmed_.push_back(frame);
      unconfirmed_bytes_ += costOf(frame);
      charge_.add(costOf(frame));
    }
    pending_pong_ = 0;
    confirm_requested_ = false;
    transmit(frame);
  }
  if (flush_queue_.spare_writers.size() < kMaxSpareWriters) {
    flush_queue_.spare_writers.push_back(std::move(writer_));
  }
  writer_.reset();
}

void Link::requestConfirm() {
  confirm_requested_ = true;
  writer();
}

Millis Link::nextCheck() const {
  if (state_ == State::Detached) return detached_at_ + core_.config.grace_ms;
  if (state_ == State::Suspect) return core_.now + kProbeEveryMs;
  return network_.isRemote() ? last_frame_at_ + core_.config.silence_ms : kNever;
}

bool Link::hasEnded() const {
  if (state_ == State::Detached) return core_.now >= detached_at_ + core_.config.grace_ms;
  return network_.isRemote() && core_.now >= last_frame_at_ + core_.config.silence_ms;
}

bool Link::isAt(const Origin& origin) const {
  return state_ != State::Detached && &origin.access == &access_;
}

bool Link::exceedsUnconfirmedLimit() const {
  return outputBytes() > kMaxUnconfirmedBytes + core_.config.max_message_bytes;
}

bool Link::hasRoom() const {
  if (state_ != State::Connected) return false;
  // Deliveries are what frees a full broker, so they go on, in a narrow window.
  return outputBytes() < (core_.freeMemory() == 0 ? kNarrowWindowBytes : kWindowBytes);
}

bool Link::hasRoomForReplies() const {
  return outputBytes() < (core_.freeMemory() == 0 ? kWindowBytes : kReplyLimitBytes);
}

void Link::deliver(SubscriptionId id, const Span& span) {
  const bool has_several_keys = span.keys && span.count > 1;
  if (has_several_keys && revision == kJobControlRevision) return deliverSingly(id, span);
  BatchWriter& gathered = writer();
  if (span.details && span.details->failure && revision >= kFailuresRevision) {
    gathered.add(ops::failure(id, *span.details->failure),
                 textOfError(span.details->failure->error));
  }
  if (revision < kJobControlRevision) return gathered.add(ops::deliver(id, span), span);
  if (has_several_keys) {
    std::string keys;
    forEachNumber(keySetOf(span), [&](std::uint32_t at) { Keys::pack(keys, span.keys->key(at)); });
    gathered.add(ops::keys(id, span), keys);
  }
  const Millis sent_at = core_.sentAt(span, RecordCursor(span).header().stamp);
  const OpFields delivery = ops::deliverWithDetails(id, span, gathered.addSentTime(sent_at));
  const bool shows_lane = span.lane_queue && revision >= kLanesRevision;
  gathered.add(shows_lane ? ops::withLane(delivery, laneOf(span)) : delivery, span);
}

// For a client that takes a key only in a Deliver of one message.
void Link::deliverSingly(SubscriptionId id, const Span& span) {
  Span one = span;
  one.count = 1;
  for (; one.number < span.number + span.count; ++one.number, ++one.first_key) {
    one.bytes = measureByKeys(one, 1).bytes;
    deliver(id, one);
    one.offset += storedBytes(whole(one));
  }
}

void Link::waiting(Ticket ticket, std::uint32_t done) { write(ops::waiting(ticket, done)); }

void Link::storing(Ticket ticket, std::uint32_t end, bool is_repeat) {
  if (revision >= kDiskWaitsRevision) return write(ops::storing(ticket, end));
  if (!is_repeat) waiting(ticket, 0);
}

void Link::refused(Ticket ticket, std::uint32_t first, std::uint32_t count,
                   const Refusal& refusal) {
  writer().add(ops::refused(ticket, first, count, refusal.code()), refusal.what());
}

void Link::duplicates(Ticket ticket, std::uint32_t first, std::uint32_t count) {
  if (revision < kKeyedRunsRevision) return result(ticket, {});
  write(ops::duplicates(ticket, first, count));
}

void Link::replaced(Ticket ticket) { result(ticket, ops::kReplacedReport); }

void Link::purged(SubscriptionId id) { write(ops::purged(id)); }

void Link::revoked(SubscriptionId id, DeliveryRange range, RevokeReason reason) {
  if (revision >= kJobControlRevision) write(ops::revoked(id, range, reason));
}

void Link::tooLate(SubscriptionId id, std::string_view channel, std::uint64_t count) {
  write(ops::tooLate(id, channel, count));
}

void Link::lapsed(SubscriptionId id) { write(ops::lapsed(id)); }

void Link::limitPrefetch(SubscriptionId id, PrefetchLimit limit) {
  write(ops::prefetch(id, limit));
}

void Link::membershipChanged(std::uint64_t serial, const MembershipChange& change) {
  write(ops::membershipChanged(serial, change));
}

void Link::reply(CallId call, const Reply& answer) { write(ops::reply(call, answer), answer.body); }

void Link::callFailed(CallId call, const Refusal& refusal) {
  writer().add(ops::callFailed(call, refusal.code()), refusal.what());
}

void Link::pull(SubscriptionId id, std::uint64_t number, std::uint32_t parts) {
  write(ops::pull(id, number, parts));
}

void Link::cancelCall(SubscriptionId id, std::uint64_t number) {
  write(ops::cancelCall(id, number));
}

void Link::result(Ticket ticket, std::string_view report) {
  writer().add(ops::result(ticket), report);
}

BatchWriter& Link::writer() {
  if (writer_) return *writer_;
  if (flush_queue_.spare_writers.empty()) {
    writer_ = std::make_unique<BatchWriter>();
  } else {
    writer_ = std::move(flush_queue_.spare_writers.back());
    flush_queue_.spare_writers.pop_back();
  }
  flush_queue_.pending.pushBack(*this);
  return *writer_;
}

void Link::transmit(const Frame& frame) {
  if (state_ == State::Detached) return;
  if (network_.send(route_, frame)) {
    core_.counters.bytes_out += frame->size();
  } else {
    detach();
  }
}

// Confirmations ride on the client's own traffic. They are asked for only when a window could
// close.
bool Link::wantsConfirmation() const {
  return ping_answered_ == ping_sent_ &&
         outputBytes() + kFrameOverheadBytes + kKiB >= kNarrowWindowBytes;
}

Ticket Link::storedTickets() {
  if (areAllChangesStored(core_)) return stored_tickets_ = storing_tickets_ = next_ticket_;
  const Transactions& transactions = core_.transactions;
  if (transactions.stored_number > storing_transaction_) stored_tickets_ = storing_tickets_;
  if (stored_tickets_ == storing_tickets_) {
    storing_tickets_ = next_ticket_;
    storing_transaction_ = transactions.open_number;
  }
  return stored_tickets_;
}

std::uint64_t Link::outputBytes() const { return unconfirmed_bytes_ + gatheredBytes(); }

}  // namespace headrace
