#pragma once

#include <gtest/gtest.h>

#include <list>
#include <memory>

#include "core/subscriptions.h"
#include "test/support/rig.h"

namespace headrace::test {

using Codes = std::vector<Code>;

// A client whose every operation reaches the broker, and is answered, before it returns.
class TestClient : public LinkEnd {
 public:
  using LinkEnd::LinkEnd;

  void reconnect() {
    dial();
    exchange();
  }

  Ticket run(const OpFields& fields, const Texts& bodies = {}) {
    const Ticket ticket = add(fields, bodies);
    exchange();
    return ticket;
  }

  void send(std::string_view channel, const Texts& bodies, Millis ttl_ms = 0) {
    run({.kind = OpKind::Send, .name = channel, .ms = ttl_ms}, bodies);
  }
  Ticket sendWaiting(std::string_view channel, const Texts& bodies, Millis ttl_ms = 0) {
    return run({.kind = OpKind::Send, .mode = 1, .name = channel, .ms = ttl_ms}, bodies);
  }
  void groupSend(std::string_view group, const Texts& bodies) {
    run({.kind = OpKind::GroupSend, .name = group}, bodies);
  }
  void groupAdd(std::string_view group, std::string_view channel, Millis ttl_ms = 0) {
    run({.kind = OpKind::GroupAdd, .name = group, .other = channel, .ms = ttl_ms});
  }
  void subscribe(std::string_view channel, std::uint64_t credit = 1000, SubscriptionId sub = 0) {
    run({.kind = OpKind::Subscribe, .name = channel, .id = sub, .number = credit});
  }
  void subscribeWithAck(std::string_view channel, std::uint32_t timeout_ms = 0) {
    run({.kind = OpKind::Subscribe,
         .mode = 1,
         .name = channel,
         .amount = timeout_ms,
         .number = 1000});
  }
  void settle(std::uint64_t first, std::uint32_t count, Outcome outcome = Outcome::Consumed,
              Millis ms = 0) {
    run({.kind = OpKind::Settle,
         .mode = byteOf(outcome),
         .amount = count,
         .number = first,
         .ms = ms});
  }
  void unsubscribe(std::uint64_t unseen, bool linger = false) {
    run({.kind = OpKind::Unsubscribe, .mode = byteOf(linger), .number = unseen});
  }

  // Removes and returns the events of one kind.
  std::vector<Event> take(OpKind kind) {
    exchange();
    std::vector<Event> taken;
    std::erase_if(events, [&](const Event& event) {
      if (event.op.kind() == kind) taken.push_back(event);
      return event.op.kind() == kind;
    });
    return taken;
  }

  Texts bodies(OpKind kind = OpKind::Deliver) {
    Texts all;
    for (const Event& event : take(kind)) {
      all.insert(all.end(), event.bodies.begin(), event.bodies.end());
    }
    return all;
  }

  Codes refusals(OpKind kind = OpKind::Refused) {
    Codes codes;
    for (const Event& event : take(kind)) codes.push_back(event.code());
    return codes;
  }

  std::string id;
};

// Every test ends by checking that the broker can give back all of its memory.
class BrokerTest : public testing::Test {
 protected:
  // Changes to `config` count until the first use of this.
  Rig& rig() {
    if (!rig_) rig_ = std::make_unique<Rig>(config);
    return *rig_;
  }
  const Counters& counters() { return rig().counters(); }

  TestClient& connect(const Access* access = nullptr, bool internal = false) {
    TestClient& client = clients_.emplace_back(rig(), byteOf(clients_.size()), access);
    client.internal = internal;
    client.reconnect();
    if (client.welcomed) client.id = newestClientId(rig().core());
    return client;
  }

  // Makes the broker one of a cluster that holds the channels "shared.*", and returns its bridge.
  TestClient& attachBridge() {
    config.cluster.enabled = true;
    config.cluster.channels = {"shared.*"};
    TestClient& bridge = connect(nullptr, true);
    bridge.run({.kind = kindOf(BridgeOp::Attach)});
    return bridge;
  }

  // Breaks the connection for longer than the grace period.
  void lose(TestClient& client) {
    client.cut();
    rig().run();
    rig().advance(config.grace_ms);
  }

  // All that a new subscriber finds in the channel.
  Texts contentsOf(std::string_view channel) {
    TestClient& reader = connect();
    reader.subscribe(channel, 1'000'000);
    return reader.bodies();
  }

  void TearDown() override { rig().checkEmpties(); }

  RigConfig config;

 private:
  std::unique_ptr<Rig> rig_;
  std::list<TestClient> clients_;
};

}  // namespace headrace::test
