#include "protocol/link_manager.h"

#include <sodium.h>

#include <algorithm>
#include <array>

#include "core/operations/clients.h"
#include "core/operations/dispatch.h"
#include "core/operations/durability.h"
#include "core/operations/group_sending.h"
#include "core/operations/paging.h"
#include "core/operations/reclaiming.h"
#include "core/operations/sweep.h"
#include "protocol/claimed_bodies.h"
#include "protocol/commands.h"
#include "protocol/throttling.h"

namespace headrace {
namespace {

constexpr std::size_t kTokenBytes = 32;
// A frame is cut between rounds once it is this large, so that the client can start on it.
constexpr std::size_t kFrameTargetBytes = std::size_t{48} * kKiB;
constexpr int kRoundsPerTurn = 16;
// A client's batch of this many ops may have been cut short, with more of the same to follow.
constexpr std::size_t kLongBatchOps = 128;
constexpr const char* kUnconfirming = "it does not confirm what it is sent";

// The id is a hash of the client's secret token, so that only that client can claim it, even from
// a broker that has restarted.
std::string clientIdOf(const wire::Hello& hello) {
  if (!hello.token() || hello.token()->size() != kTokenBytes) {
    throw Violation("its token is not 32 bytes");
  }
  std::array<std::uint8_t, crypto_hash_sha256_BYTES> digest{};
  crypto_hash_sha256(digest.data(), hello.token()->data(), kTokenBytes);
  std::array<char, kClientIdChars + 1> hex{};
  return sodium_bin2hex(hex.data(), hex.size(), digest.data(), kClientIdChars / 2);
}

bool mayRestore(wire::OpKind kind) {
  using wire::OpKind;
  return kind == OpKind::GroupRestore || kind == OpKind::Subscribe ||
         kind == OpKind::SubscribeGroup || kind == OpKind::Respond || kind == OpKind::Noted ||
         kind == OpKind::Announce || kind == OpKind::Reclaim || kind == OpKind::Settle;
}

Millis nextStepOf(const Link& link) {
  return link.long_op_queue->op ? link.long_op_queue->op->nextStep() : 0;
}

Refusal brokeProtocol(const char* how) {
  return {Code::ProtocolMismatch, std::string("The client broke the protocol: ") + how + "."};
}

}  // namespace

LinkManager::LinkManager(Config config, ClusterConfig cluster, std::uint64_t first_link)
    : core_(std::move(config)),
      bridge_(core_, std::move(cluster)),
      first_link_(first_link),
      next_link_(first_link) {
  core_.random.seed(first_link);
}

void LinkManager::expectReturningClients() {
  core_.recent_sends.open(core_.now);
  startWaitingForHolders(core_);
}

void LinkManager::excusePause(Millis ms) {
  waitLongerForHolders(core_, ms);
  for (const auto& entry : links_) entry.second->excusePause(ms);
}

void LinkManager::receive(const Origin& origin, std::span<const std::uint8_t> frame) {
  core_.counters.bytes_in += frame.size();
  try {
    const wire::Batch& batch = reader_.read(frame);
    if (batch.hello()) return handleHello(origin, batch);
    Link* link = linkAt(origin.network, origin.route);
    if (!link || !link->isAt(origin)) {
      throw Refusal(Code::Closed, "This connection has no link. Say hello first.");
    }
    if (!link->accept(batch)) return;
    if (link->long_op_queue || apply(*link, 0) == BatchOutcome::LongOpStarted)
      queueBehindLongOp(*link, frame);
  } catch (const Violation& violation) {
    reject(origin, violation.what());
  } catch (const Refusal& refusal) {
    origin.network.send(origin.route, goodbyeFrame(refusal));
  }
}

void LinkManager::reject(const Origin& origin, const char* reason) {
  ++core_.counters.protocol_errors;
  Link* link = linkAt(origin.network, origin.route);
  if (link && link->isAt(origin)) {
    endLink(*link, brokeProtocol(reason), true);
  } else {
    origin.network.send(origin.route, goodbyeFrame(brokeProtocol(reason)));
  }
}

void LinkManager::suspect(int descriptor) {
  const auto [first, last] = descriptors_.equal_range(descriptor);
  for (auto entry = first; entry != last; ++entry) entry->second->suspect();
}

void LinkManager::disconnect(Network& network, std::string_view route) {
  if (Link* link = linkAt(network, route)) endLink(*link, {Code::Closed, "Hung up."}, false);
}

template <typename Condition>
void LinkManager::flushWhere(Condition condition) {
  Link* next = flush_queue_.pending.front();
  while (Link* link = next) {
    next = flush_queue_.pending.next(*link);
    if (condition(*link)) flush(*link);
  }
}

void LinkManager::turn() {
  checkLinks();
  for (Link& link : with_long_ops_) {
    if (nextStepOf(link) > core_.now) continue;
    stepLongOp(link);
    break;
  }
  bridge_.flushCopies();
  sweep(core_);
  for (int round = 1; dispatch(core_) && round < kRoundsPerTurn; ++round) {
    flushWhere([](const Link& link) { return link.gatheredBytes() >= kFrameTargetBytes; });
  }
  // The disk is slower than the sockets, so it starts first.
  page(core_);
  commit(core_);
  while (Link* link = flush_queue_.pending.front()) flush(*link);
}

void LinkManager::turnFor(const Network& network) {
  bridge_.flushCopies();
  dispatch(core_);
  page(core_);
  commit(core_);
  flushWhere([&](const Link& link) { return &link.network() == &network; });
}

Millis LinkManager::nextDeadline() const {
  if (!flush_queue_.pending.empty()) return core_.now;
  Millis due = std::min(headrace::nextDeadline(core_), timers_.nextDue());
  for (const Link& link : with_long_ops_)
    due = std::min(due, std::max(core_.now, nextStepOf(link)));
  return due;
}

void LinkManager::pingAll() {
  for (const auto& entry : links_) {
    if (entry.second->network().isRemote()) entry.second->suspect();
  }
}

bool LinkManager::awaitsPong() const {
  return std::any_of(links_.begin(), links_.end(),
                     [](const auto& entry) { return entry.second->isSuspect(); });
}

void LinkManager::sayGoodbye() {
  const Frame goodbye = goodbyeFrame({Code::Closed, "The broker has closed."});
  for (const auto& route : routes_) {
    Link& link = *route.second;
    link.requestConfirm();
    link.flush();
    link.network().send(link.route(), goodbye);
  }
}

Link* LinkManager::linkAt(const Network& network, std::string_view route) {
  const auto found = routes_.find({&network, route});
  return found == routes_.end() ? nullptr : found->second;
}

void LinkManager::handleHello(const Origin& origin, const wire::Batch& batch) {
  const wire::Hello& hello = *batch.hello();
  if (hello.version() != kProtocolVersion) {
    ++core_.counters.protocol_errors;
    throw Refusal(Code::ProtocolMismatch, "The client speaks protocol version " +
                                              std::to_string(hello.version()) + " and the broker " +
                                              std::to_string(kProtocolVersion) +
                                              ". Upgrade the older.");
  }
  const std::string client_id = clientIdOf(hello);
  const auto attempt = static_cast<std::uint64_t>(hello.attempt());
  const auto known = links_.find(client_id);
  Link* link = known == links_.end() ? nullptr : known->second.get();
  if (link && (&link->access() != &origin.access || &link->network() != &origin.network)) {
    ++core_.counters.unauthorized;
    throw Refusal(Code::Unauthorized, "That token's link was made with another key.");
  }
  // A hello from a connection that the client has since replaced.
  if (link && attempt <= link->attempt) return;

  // A client that names another link never saw this one's welcome, and starts from nothing.
  if (link && static_cast<std::uint64_t>(hello.link()) == link->number()) {
    link->confirmUpTo(static_cast<std::uint64_t>(batch.received()));
    ++core_.counters.resumed;
  }
  if (!link) {
    link = &openLink(origin, client_id, hello.observer());
    const auto earlier = static_cast<std::uint64_t>(hello.link());
    link->is_restoring = earlier != 0 && (earlier < first_link_ || earlier >= next_link_);
  }
  unroute(*link);
  if (Link* former = linkAt(origin.network, origin.route)) {
    unroute(*former);
    former->detach();
    timers_.set(*former, former->nextCheck());
  }
  link->attempt = attempt;
  link->revision = hello.revision();
  link->attach(origin, bridge_.isEnabled());
  routes_[{&link->network(), link->route()}] = link;
  if (origin.descriptor >= 0) descriptors_.emplace(origin.descriptor, link);
}

Link& LinkManager::openLink(const Origin& origin, const std::string& client_id, bool internal) {
  internal = internal && !origin.network.isRemote();
  if (!internal && bridge_.isEnabled() && !bridge_.isAttached()) {
    throw Refusal(Code::Closed, "The broker is joining or leaving its cluster.");
  }
  // Memory is not asked for: a full broker needs consumers.
  if (!internal && core_.counters.clients >= core_.config.max_clients) {
    core_.requireRoom(core_.counters.clients, core_.config.max_clients, "maxClients");
  }
  auto link = std::make_unique<Link>(core_, flush_queue_, origin, client_id, next_link_++);
  link->internal = internal;
  if (!internal) ++core_.counters.clients;
  return *links_.emplace(client_id, std::move(link)).first->second;
}

LinkManager::BatchOutcome LinkManager::apply(Link& link, std::size_t first_command) {
  const std::vector<Command>& commands = reader_.commands();
  if (link.is_restoring) first_command = restore(link, first_command);
  for (std::size_t index = first_command; index < commands.size(); ++index) {
    if (commands[index].kind() == wire::OpKind::Close) {
      link.batchApplied();
      link.requestConfirm();
      link.flush();
      endLink(link, {Code::Closed, "The client closed its link."}, false);
      return BatchOutcome::LinkEnded;
    }
    if (std::unique_ptr<LongOp> wait = waitFor(link, commands[index])) {
      link.startLongOp(std::move(wait)).next_command = index;
      return BatchOutcome::LongOpStarted;
    }
    execute(core_, bridge_, link, commands[index]);
    if (link.exceedsUnconfirmedLimit()) throw Violation(kUnconfirming);
    if (link.long_op_queue && link.long_op_queue->op) {
      link.long_op_queue->next_command = index + 1;
      return BatchOutcome::LongOpStarted;
    }
  }
  link.batchApplied();
  return BatchOutcome::Applied;
}

// Null if the command can be applied now.
std::unique_ptr<LongOp> LinkManager::waitFor(Link& link, const Command& command) {
  const ClientIdentity& identity = link.client().identity;
  if (identity.absent_client || !identity.ended_attempts.empty()) {
    if (auto wait = awaitClaimedBodies(core_, link.client(), command)) return wait;
  }
  return throttle(core_, command);
}

// Applies the batch's leading restorations, and returns the index of the command after them.
std::size_t LinkManager::restore(Link& link, std::size_t first_command) {
  const std::vector<Command>& commands = reader_.commands();
  const std::uint64_t last_serial = core_.last_membership_serial;
  std::size_t index = first_command;
  const auto restores = [&] {
    return index < commands.size() && mayRestore(commands[index].kind());
  };
  for (; restores() && !waitFor(link, commands[index]); ++index)
    execute(core_, bridge_, link, commands[index]);
  link.is_restoring = restores() || (index == commands.size() && index >= kLongBatchOps);
  if (core_.recent_sends.isOpen()) replayRecentSends(core_, link.client(), last_serial);
  return index;
}

void LinkManager::queueBehindLongOp(Link& link, std::span<const std::uint8_t> frame) {
  LongOpQueue& queue = *link.long_op_queue;
  if (!link.in_long_ops.linked()) with_long_ops_.pushBack(link);
  if (queue.bytes > std::uint64_t{2} * core_.config.max_outbox_bytes + 8 * kMiB) {
    throw Violation("it has far more than maxOutboxBytes unconfirmed");
  }
  queue.frames.emplace_back(frame.begin(), frame.end());
  queue.bytes += frame.size();
}

// One step of the long op, or one of the batches behind it. Links take turns.
void LinkManager::stepLongOp(Link& link) {
  LongOpQueue& queue = *link.long_op_queue;
  with_long_ops_.remove(link);
  with_long_ops_.pushBack(link);
  try {
    if (queue.op && !queue.op->step()) return;
    queue.op.reset();
    reader_.read(queue.frames.front());
    if (apply(link, std::exchange(queue.next_command, 0)) != BatchOutcome::Applied) return;
  } catch (const Violation& violation) {
    ++core_.counters.protocol_errors;
    return endLink(link, brokeProtocol(violation.what()), true);
  }
  link.requestConfirm();
  queue.bytes -= queue.frames.front().size();
  queue.frames.pop_front();
  if (!queue.frames.empty()) return;
  with_long_ops_.remove(link);
  link.long_op_queue.reset();
}

void LinkManager::unroute(Link& link) {
  if (linkAt(link.network(), link.route()) != &link) return;
  routes_.erase({&link.network(), link.route()});
  const auto [first, last] = descriptors_.equal_range(link.descriptor());
  const auto entry = std::find_if(first, last, [&](const auto& at) { return at.second == &link; });
  if (entry != last) descriptors_.erase(entry);
}

// What the link has gathered is not sent: its `received` could confirm a half-applied batch.
void LinkManager::endLink(Link& link, const Refusal& reason, bool may_return) {
  if (linkAt(link.network(), link.route()) == &link) {
    link.network().send(link.route(), goodbyeFrame(reason));
  }
  const std::string client_id = link.client().identity.name;
  unroute(link);
  timers_.cancel(link);
  if (link.in_long_ops.linked()) with_long_ops_.remove(link);
  bridge_.detach(link);
  removeClient(core_, link.client(), may_return);
  if (!link.internal) --core_.counters.clients;
  if (may_return) ++core_.counters.clients_lost;
  links_.erase(client_id);
}

void LinkManager::checkLinks() {
  while (Timer* timer = timers_.popDue(core_.now)) {
    Link& link = static_cast<Link&>(*timer);
    if (link.hasEnded()) {
      endLink(link, {Code::Closed, "The broker heard nothing from this client for too long."},
              true);
      continue;
    }
    if (link.isSuspect()) link.requestConfirm();
    timers_.set(link, link.nextCheck());
  }
}

// May end the link: what others do can pile up for a client that itself sends no ops.
void LinkManager::flush(Link& link) {
  if (link.exceedsUnconfirmedLimit()) {
    ++core_.counters.protocol_errors;
    return endLink(link, brokeProtocol(kUnconfirming), true);
  }
  link.flush();
  // A later check can wait until the earlier one comes round.
  if (link.nextCheck() < timers_.dueOf(link)) timers_.set(link, link.nextCheck());
}

}  // namespace headrace
