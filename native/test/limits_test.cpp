#include "test/support/client.h"

namespace headrace::test {

using Limits = BrokerTest;

TEST_F(Limits, ARefusedMessageDoesNotStopASmallerOneBehindIt) {
  config.rules = {{.match = "small", .max_bytes = 10}};
  config.max_memory_bytes = kMiB;
  TestClient& client = connect();
  client.send("small", {"123456", "12345", "123456", "a", "12345678901", "b"});
  EXPECT_EQ(client.refusals(), (Codes{Code::ChannelFull, Code::MessageTooLarge}));
  EXPECT_EQ(contentsOf("small"), (Texts{"123456", "a", "b"}));

  const std::string huge(kMiB, 'x');
  client.groupAdd("room", "large");
  client.send("large", {"a", huge, huge, "b"});
  client.groupSend("room", {"c", huge, huge, "d"});
  EXPECT_EQ(client.refusals(), (Codes{Code::BrokerFull, Code::BrokerFull}));
  EXPECT_EQ(contentsOf("large"), (Texts{"a", "b", "c", "d"}));
  EXPECT_EQ(counters().refused, 7U);
}

TEST_F(Limits, CapacityCountsDeliveriesUntilTheyAreConsumed) {
  config.default_rule.capacity = 2;
  TestClient& client = connect();
  client.subscribe("jobs");
  client.send("jobs", {"a", "b", "c", "d", "e"});
  const Event refusal = client.take(OpKind::Refused).at(0);
  EXPECT_EQ(refusal.code(), Code::ChannelFull);
  EXPECT_EQ(refusal.op.amount(), 2U);
  EXPECT_EQ(refusal.op.extra(), 3U);
  client.settle(0, 1);
  client.send("jobs", {"f", "g"});
  EXPECT_EQ(client.bodies(), (Texts{"a", "b", "f"}));
}

TEST_F(Limits, BytesAreLimitedForAChannelAndForAMessage) {
  config.default_rule.max_bytes = 4;
  config.max_message_bytes = 8;
  TestClient& client = connect();
  client.send("jobs", {"12345", "abc", "de"});
  client.send("jobs", {"123456789"});
  EXPECT_EQ(client.refusals(),
            (Codes{Code::MessageTooLarge, Code::ChannelFull, Code::MessageTooLarge}));
  EXPECT_EQ(contentsOf("jobs"), Texts{"abc"});
}

TEST_F(Limits, AFullBrokerRefusesSendsAndCanStillBeDrained) {
  config.max_memory_bytes = kMiB;
  TestClient& client = connect();
  client.send("jobs", Texts(2000, std::string(1000, 'x')));
  EXPECT_EQ(client.refusals(), Codes{Code::BrokerFull});
  EXPECT_LE(counters().memory_bytes, config.max_memory_bytes);
  client.subscribe("jobs");
  const std::size_t received = client.bodies().size();
  EXPECT_EQ(received, counters().accepted);
  client.settle(0, static_cast<std::uint32_t>(received));
  client.send("jobs", {"again"});
  EXPECT_EQ(client.bodies(), Texts{"again"});
}

TEST_F(Limits, AGroupSendCannotTakeMemoryPastItsLimit) {
  config.max_memory_bytes = std::uint64_t{2} * kMiB;
  TestClient& client = connect();
  for (int index = 0; index < 500; ++index) {
    client.add({.kind = OpKind::GroupAdd, .name = "room", .other = std::to_string(index)});
  }
  client.groupSend("room", Texts(50, std::string(10'000, 'x')));
  EXPECT_EQ(client.refusals(), Codes{Code::BrokerFull});
  EXPECT_LE(counters().memory_bytes, config.max_memory_bytes);
  for (int index = 0; index < 500; ++index) purge(rig().core(), std::to_string(index));
  client.groupSend("room", Texts(4000, std::string(100, 'x')));
  EXPECT_EQ(client.refusals(), Codes{});
  EXPECT_LE(counters().memory_bytes, config.max_memory_bytes);
}

TEST_F(Limits, EveryTableHasALimit) {
  config.max_clients = config.max_channels = config.max_groups = config.max_subscriptions = 1;
  TestClient& client = connect();
  client.subscribe("a");
  client.groupAdd("room", "a");
  EXPECT_EQ(client.refusals(), Codes{});
  client.send("b", {"x"});
  client.subscribe("a", 1, 1);
  client.groupAdd("hall", "a");
  EXPECT_EQ(client.refusals(), Codes(3, Code::BrokerFull));
  EXPECT_EQ(connect().goodbye, Code::BrokerFull);
}

TEST_F(Limits, TheFirstMatchingRuleWins) {
  config.rules = {{.match = "jobs.big", .capacity = 2}, {.match = "jobs.*", .capacity = 1}};
  TestClient& client = connect();
  for (const char* name : {"jobs.big", "jobs.small", "jobs"}) client.send(name, {"a", "b", "c"});
  EXPECT_EQ(contentsOf("jobs.big").size(), 2U);
  EXPECT_EQ(contentsOf("jobs.small").size(), 1U);
  EXPECT_EQ(contentsOf("jobs").size(), 3U);
}

TEST_F(Limits, DropOldestKeepsTheNewest) {
  config.rules = {{.match = "latest", .capacity = 1, .drop_oldest = true},
                  {.match = "tail", .max_bytes = 4, .drop_oldest = true}};
  TestClient& client = connect();
  client.send("latest", {"a", "b", "c"});
  client.send("tail", {"aa", "bb", "c", "dd"});
  EXPECT_EQ(contentsOf("latest"), Texts{"c"});
  EXPECT_EQ(contentsOf("tail"), (Texts{"c", "dd"}));
  EXPECT_EQ(counters().dropped, 4U);
}

TEST_F(Limits, BlockedSendsEnterInOrderAndHoldUpOnlyTheirChannel) {
  config.default_rule.capacity = 1;
  TestClient& client = connect();
  client.sendWaiting("jobs", {"a", "b", "c"});
  connect().sendWaiting("jobs", {"d"});
  client.send("other", {"x"});
  EXPECT_EQ(counters().waiting, 3U);
  EXPECT_EQ(counters().accepted, 2U);
  client.subscribe("jobs");
  for (std::uint64_t number = 0; number < 4; ++number) client.settle(number, 1);
  EXPECT_EQ(client.bodies(), (Texts{"a", "b", "c", "d"}));
  EXPECT_EQ(client.take(OpKind::Waiting).back().op.amount(), 3U);
}

TEST_F(Limits, ABlockedSendEndsWithItsTtlOrWhenCancelled) {
  config.default_rule.capacity = 1;
  TestClient& client = connect();
  client.send("jobs", {"a"});
  client.sendWaiting("jobs", {"b"}, 100);
  client.run({.kind = OpKind::CancelSend, .number = client.sendWaiting("jobs", {"c"})});
  rig().advance(100);
  EXPECT_EQ(client.refusals(), (Codes{Code::Closed, Code::Expired}));
  EXPECT_EQ(counters().waiting, 0U);
}

TEST_F(Limits, AClientThatOverfillsItsOutboxLosesItsLink) {
  config.default_rule.capacity = 1;
  config.max_outbox_bytes = 1000;
  TestClient& client = connect();
  client.sendWaiting("jobs", Texts(100, "x"));
  EXPECT_EQ(client.goodbye, Code::ProtocolMismatch);
}

}  // namespace headrace::test
