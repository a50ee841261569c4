#pragma once

#include <algorithm>
#include <deque>
#include <functional>
#include <map>
#include <memory>
#include <string>
#include <utility>

#include "core/operations/gates.h"
#include "core/operations/identities.h"
#include "core/operations/purge.h"
#include "protocol/link_manager.h"
#include "test/support/audit.h"
#include "test/support/frames.h"

namespace headrace::test {

// Stands for the queues to the broker's own process, the only place where an internal link may be.
class InProcess final : public Network {
 public:
  explicit InProcess(Network& carrier) : carrier_(carrier) {}
  bool send(std::string_view route, const Frame& frame) override {
    return carrier_.send(route, frame);
  }
  bool isRemote() const override { return false; }

 private:
  Network& carrier_;
};

struct RigConfig : Config {
  ClusterConfig cluster;
};

// A rule whose named channels are durable, and have no TTL.
inline Rule durable(Rule rule) {
  Rule stored = rule;
  stored.is_durable = true;
  stored.ttl_ms = kNever;
  rule.durable = std::make_shared<const Rule>(std::move(stored));
  return rule;
}

// The real link manager and core, on a fake clock and a fake network.
class Rig final : public Network {
 public:
  explicit Rig(const RigConfig& config = {})
      : is_clustered(config.cluster.enabled), link_manager(config, config.cluster, 1) {
    link_manager.setTime(kStart);
  }

  bool send(std::string_view route, const Frame& frame) override {
    largest_frame_bytes = std::max(largest_frame_bytes, frame->size());
    const auto found = connections.find(route);
    if (found != connections.end()) found->second.push_back(bytesOf(frame));
    return found != connections.end();
  }
  bool isRemote() const override { return is_remote; }

  Core& core() { return link_manager.core(); }
  const Counters& counters() { return core().counters; }

  // Turns until nothing is due.
  void run() {
    int turns = 0;
    do {
      link_manager.turn();
      after_turn();
      check(++turns < 10'000, "the broker comes to rest");
    } while (link_manager.nextDeadline() <= core().now);
    audit(core());
  }

  void advance(Millis duration) {
    link_manager.setTime(core().now + duration);
    run();
  }

  // Lets every link end, purges, resumes, and checks that nothing at all is left.
  void checkEmpties() {
    // The real loop always takes a turn before its clock moves on from a frame.
    run();
    connections.clear();
    for (int made = 1; made <= connections_made; ++made)
      link_manager.disconnect(in_process, std::to_string(made));
    advance(core().config.silence_ms + core().config.grace_ms + core().config.reclaim_ms);
    for (PurgeAll purge("*"); !purge.step(core());) run();
    for (std::size_t slot = 0; slot < core().channels.slots().slotCount(); ++slot) {
      if (Channel* channel = core().channels.slots().at(slot)) resume(core(), *channel);
    }
    advance(std::max(kRememberChangesMs, Rule().dedupe_ms));
    check(counters().memory_bytes == 0, "all memory is given back");
    check(link_manager.nextDeadline() == kNever, "an empty broker sleeps");
  }

  // Just before the 32-bit stamps of records wrap.
  static constexpr Millis kStart = (Millis{1} << 32U) - 50;

  // What is on its way to each open connection.
  std::map<std::string, std::deque<Bytes>, std::less<>> connections;
  // Where a journal may finish its commit.
  std::function<void()> after_turn = [] {};
  std::size_t largest_frame_bytes = 0;
  int connections_made = 0;
  bool is_remote = true;
  const bool is_clustered;
  const Access open_access;
  InProcess in_process{*this};
  LinkManager link_manager;
};

// A client's side of a link. Frames move only when it is told to move them.
class LinkEnd {
 public:
  LinkEnd(Rig& rig, std::uint8_t token, const Access* access = nullptr)
      : rig_(rig), token_(token), access_(access ? *access : rig.open_access) {}

  // Leaves any earlier connection half open.
  void dial() {
    descriptor_ = ++rig_.connections_made;
    route_ = std::to_string(descriptor_);
    rig_.connections[route_];
    welcomed = false;
    goodbye.reset();
    outbound_ = {helloFrame({.token = token_,
                             .link = link,
                             .attempt = ++attempt_,
                             .received = received_,
                             .internal = internal,
                             .revision = revision})};
  }

  // Loses what is on its way in both directions.
  void cut() {
    rig_.connections.erase(route_);
    outbound_.clear();
    welcomed = false;
    rig_.link_manager.suspect(descriptor_);
  }

  void disconnect() { rig_.link_manager.disconnect(network(), route_); }

  Ticket add(const OpFields& fields, const Texts& bodies = {}) {
    addOp(writer_, fields, bodies);
    return next_ticket_++;
  }

  Ticket add(OpFields fields, const Texts& bodies, OpOptions options) {
    options_.push_back(std::move(options));
    fields.extra = static_cast<std::uint32_t>(options_.size());
    return add(fields, bodies);
  }

  // Makes a batch of the ops so far, and keeps it until it is confirmed.
  Bytes seal() {
    const bool has_ops = !writer_.empty();
    Bytes frame = bytesOf(writer_.finish({.sequence = has_ops ? ++sequence : 0,
                                          .received = received_,
                                          .ping = has_ops ? sequence : 0,
                                          .pong = std::exchange(pending_pong_, 0)}));
    if (!options_.empty()) frame = withOptions(frame, std::exchange(options_, {}));
    if (has_ops) unconfirmed_.push_back(frame);
    return frame;
  }

  void flush() {
    Bytes frame = seal();
    if (welcomed) outbound_.push_back(std::move(frame));
  }

  void inject(std::span<const std::uint8_t> frame) {
    rig_.link_manager.receive({network(), route_, access_, descriptor_}, frame);
  }

  // Each moves one frame, and returns false if there was none.
  bool writeOne() {
    if (outbound_.empty()) return false;
    inject(outbound_.front());
    outbound_.pop_front();
    return true;
  }

  bool readOne() {
    const auto found = rig_.connections.find(route_);
    if (found == rig_.connections.end() || found->second.empty()) return false;
    Decoded frame = decode(found->second.front());
    found->second.pop_front();
    if (frame.goodbye) {
      goodbye = frame.goodbye;
    } else if (frame.welcome != 0) {
      welcome(frame.welcome);
    } else {
      take(frame);
    }
    return true;
  }

  // Moves frames both ways until there are no more.
  void exchange() {
    flush();
    for (bool moved = true; moved;) {
      moved = false;
      while (writeOne()) moved = true;
      rig_.run();
      while (readOne()) moved = true;
    }
  }

  const std::string& route() const { return route_; }

  // Links from within the process, as the cluster bridge does. Set it before dialling.
  bool internal = false;
  std::uint32_t revision = 0;
  std::uint64_t link = 0;
  std::uint64_t sequence = 0;
  std::uint64_t confirmed = 0;
  // The changes of the ops below this ticket are stored.
  Ticket stored = 0;
  bool welcomed = false;
  bool saw_gap = false;
  std::optional<Code> goodbye;
  std::vector<Event> events;
  // Called before the state of a link that has ended is forgotten.
  std::function<void()> on_lost = [] {};

 private:
  Network& network() { return internal ? static_cast<Network&>(rig_.in_process) : rig_; }

  void welcome(std::uint64_t number) {
    if (link != number && link != 0) {
      on_lost();
      sequence = confirmed = stored = received_ = next_ticket_ = pending_pong_ = 0;
      unconfirmed_.clear();
      writer_ = {};
      options_.clear();
    }
    link = number;
    welcomed = true;
    outbound_ = unconfirmed_;
  }

  void take(Decoded& frame) {
    stored = std::max(stored, frame.header.stored);
    for (; confirmed < frame.header.received && !unconfirmed_.empty(); ++confirmed) {
      unconfirmed_.pop_front();
    }
    if (frame.header.sequence > received_) {
      saw_gap = saw_gap || frame.header.sequence != received_ + 1;
      received_ = frame.header.sequence;
      for (Event& event : frame.events) events.push_back(std::move(event));
    }
    if (frame.header.ping == 0) return;
    pending_pong_ = frame.header.ping;
    flush();
  }

  Rig& rig_;
  std::uint8_t token_;
  const Access& access_;
  std::string route_;
  int descriptor_ = -1;
  std::uint64_t attempt_ = 0;
  std::uint64_t received_ = 0;
  std::uint64_t pending_pong_ = 0;
  Ticket next_ticket_ = 0;
  BatchWriter writer_;
  std::vector<OpOptions> options_;
  std::deque<Bytes> unconfirmed_;
  std::deque<Bytes> outbound_;
};

// The id of the client that linked last.
inline std::string newestClientId(Core& core) {
  return core.clients.at(core.last_client_serial).identity.name;
}

}  // namespace headrace::test
