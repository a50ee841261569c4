#pragma once

#include <gtest/gtest.h>

#include <list>
#include <memory>

#include "core/operations/subscriptions.h"
#include "test/support/rig.h"

namespace headrace::test {

using Codes = std::vector<Code>;

struct JobOptions {
  std::string_view key = {};
  std::uint64_t delay_ms = 0;
  Millis ttl_ms = 0;
  bool waits = false;
};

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

  Ticket run(const OpFields& fields, const Texts& bodies, const OpOptions& options) {
    const Ticket ticket = add(fields, bodies, options);
    exchange();
    return ticket;
  }

  void send(std::string_view channel, const Texts& bodies, Millis ttl_ms = 0) {
    run({.kind = OpKind::Send, .name = channel, .ms = ttl_ms}, bodies);
  }
  Ticket sendWaiting(std::string_view channel, const Texts& bodies, Millis ttl_ms = 0) {
    return run({.kind = OpKind::Send, .mode = 1, .name = channel, .ms = ttl_ms}, bodies);
  }
  void sendJob(std::string_view channel, const std::string& body, const JobOptions& options) {
    run({.kind = OpKind::SendJob,
         .mode = byteOf(options.waits),
         .name = channel,
         .other = options.key,
         .number = options.delay_ms,
         .ms = options.ttl_ms},
        {body});
  }
  void sendInLane(std::string_view channel, LaneChoice lane, const Texts& bodies,
                  const JobOptions& options = {}, std::uint64_t replacement = 0) {
    run(inLane({.mode = byteOf(options.waits),
                .name = channel,
                .number = options.delay_ms,
                .ms = options.ttl_ms},
               lane),
        bodies, {.replacement = replacement, .key = std::string(options.key)});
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

  // Of the one Result that has come. It lasts until the next call.
  const wire::Report& report() {
    const std::vector<Event> results = take(OpKind::Result);
    check(results.size() == 1, "one result has come");
    report_.assign(results[0].bodies.at(0).begin(), results[0].bodies.at(0).end());
    return *flatbuffers::GetRoot<wire::Report>(report_.data());
  }
  const wire::Report& peek(std::string_view channel, std::uint32_t limit = 100,
                           std::uint64_t cursor = 0) {
    run({.kind = OpKind::Peek, .name = channel, .amount = limit, .number = cursor});
    return report();
  }
  double redrive(std::string_view source, std::string_view target = {}, std::uint64_t limit = 0) {
    run({.kind = OpKind::Redrive, .name = source, .other = target, .number = limit});
    return report().number();
  }

  // One key for each body.
  Ticket sendKeyed(std::string_view channel, const Texts& bodies, const Texts& keys,
                   const JobOptions& options = {}) {
    return run({.kind = OpKind::SendJob,
                .mode = byteOf(options.waits),
                .name = channel,
                .other = keys.front(),
                .number = options.delay_ms,
                .ms = options.ttl_ms},
               bodies, {.later_keys = {keys.begin() + 1, keys.end()}});
  }
  Ticket replace(std::string_view channel, const std::string& body, const JobOptions& options,
                 std::uint64_t serial) {
    return run({.kind = OpKind::SendJob,
                .name = channel,
                .other = options.key,
                .number = options.delay_ms},
               {body}, {.replacement = serial});
  }
  double remove(std::string_view channel, const OpOptions& choice) {
    run({.kind = OpKind::Remove, .name = channel}, {}, choice);
    return report().number();
  }
  // Of subscription 0, with acknowledgements. Returns the bounds of what is kept.
  std::vector<double> reclaim(std::string_view channel, std::uint64_t first_unseen) {
    run({.kind = OpKind::Reclaim, .mode = 1, .name = channel, .number = first_unseen});
    return copyOf(report().ranges());
  }

  std::string id;

 private:
  Bytes report_;
};

inline Texts bodiesOf(const wire::Report& page) {
  Texts bodies;
  for (const wire::MessageRow* row : *page.messages()) bodies.emplace_back(textOf(row->body()));
  return bodies;
}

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
    return connectAs(byteOf(clients_.size()), access, internal);
  }

  // The same token gives the same client id on the next broker.
  TestClient& connectAs(std::uint8_t token, const Access* access = nullptr, bool internal = false) {
    TestClient& client = clients_.emplace_back(rig(), token, access);
    client.internal = internal;
    client.revision = revision;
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

  // The broker and its clients vanish. The next use of `rig` makes a new broker.
  void discardRig() {
    clients_.clear();
    rig_.reset();
  }

  RigConfig config;
  // Of the clients that connect from here on.
  std::uint32_t revision = 1;

 private:
  std::unique_ptr<Rig> rig_;
  std::list<TestClient> clients_;
};

}  // namespace headrace::test
