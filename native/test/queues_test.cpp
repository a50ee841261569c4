#include "core/operations/sweep.h"
#include "test/support/client.h"

namespace headrace::test {

using Queues = BrokerTest;

TEST_F(Queues, ThreeSubscribersShareNineMessagesEqually) {
  const std::array workers{&connect(), &connect(), &connect()};
  for (TestClient* worker : workers) worker->subscribe("jobs");
  TestClient& sender = connect();
  for (int index = 0; index < 9; ++index) sender.send("jobs", {std::to_string(index)});
  EXPECT_EQ(workers[0]->bodies(), (Texts{"0", "3", "6"}));
  EXPECT_EQ(workers[1]->bodies(), (Texts{"1", "4", "7"}));
  EXPECT_EQ(workers[2]->bodies(), (Texts{"2", "5", "8"}));

  sender.send("jobs", Texts(9, "in one batch"));
  for (TestClient* worker : workers) EXPECT_EQ(worker->bodies().size(), 3U);
}

TEST_F(Queues, ARenewedSubscriberGoesToTheEndOfTheRotation) {
  TestClient& first = connect();
  TestClient& second = connect();
  first.subscribe("jobs");
  second.subscribe("jobs");
  first.run({.kind = OpKind::Renew});
  first.send("jobs", {"a"});
  EXPECT_EQ(second.bodies(), Texts{"a"});
}

TEST_F(Queues, EarlyMessagesArriveInOrderAndOnlyAgainstCredit) {
  TestClient& client = connect();
  client.send("jobs", {"a", "", "c"});
  client.send("jobs", {"d"});
  client.subscribe("jobs", 2);
  EXPECT_EQ(client.bodies(), (Texts{"a", ""}));
  client.run({.kind = OpKind::Credit, .number = 10});
  EXPECT_EQ(client.bodies(), (Texts{"c", "d"}));
}

TEST_F(Queues, ASubscriberThatStopsReadingHoldsOnlyItsFraction) {
  config.default_rule.capacity = 4;
  TestClient& stuck = connect();
  TestClient& busy = connect();
  stuck.subscribe("jobs");
  busy.subscribe("jobs");
  std::uint64_t consumed = 0;
  for (int index = 0; index < 20; ++index) {
    busy.send("jobs", {"x"});
    if (!busy.bodies().empty()) busy.settle(consumed++, 1);
  }
  EXPECT_EQ(consumed, 18U);
}

TEST_F(Queues, MessagesGatherOnlyForABusySubscriberOfAClientThatIsBehind) {
  TestClient& client = connect();
  client.subscribe("bulk", 5000, 1);
  client.subscribe("unknown", 10, 2);
  client.run({.kind = OpKind::Subscribe, .name = "busy", .id = 3, .extra = 1, .number = 1000});
  client.send("busy", {"a"});
  client.send("busy", {"b"});
  EXPECT_EQ(client.bodies(), (Texts{"a", "b"}));

  client.send("bulk", Texts(2048, "x"));
  EXPECT_EQ(client.bodies().size(), 2048U);
  for (const char* channel : {"busy", "unknown", "busy", "unknown"})
    client.send(channel, {channel});
  EXPECT_EQ(client.bodies(), Texts(2, "unknown"));
  client.run({.kind = OpKind::Settle, .id = 3, .amount = 2, .number = 0});
  EXPECT_EQ(client.bodies(), Texts(2, "busy"));
  client.send("busy", Texts(64, "long"));
  EXPECT_EQ(client.bodies().size(), 64U);
}

TEST_F(Queues, AProcessChannelHasOneSubscriber) {
  connect().subscribe("inbox!1");
  TestClient& second = connect();
  second.subscribe("inbox!1");
  EXPECT_EQ(second.refusals(), Codes{Code::SubscriptionRefused});
}

TEST_F(Queues, AnOwnChannelIsPrivateAndEndsWithItsClient) {
  TestClient& owner = connect();
  TestClient& other = connect();
  const std::string inbox = "specific." + owner.id + "!1";
  other.subscribe(inbox);
  EXPECT_EQ(other.refusals(), Codes{Code::SubscriptionRefused});
  other.groupAdd("room", inbox);
  other.send(inbox, {"a"});
  owner.run({.kind = OpKind::Close});
  EXPECT_EQ(counters().dropped, 1U);
  EXPECT_EQ(counters().channels + counters().groups + counters().memberships, 0U);
}

TEST_F(Queues, UnseenMessagesGoBackToTheirPlaces) {
  TestClient& first = connect();
  TestClient& second = connect();
  first.subscribe("jobs", 3);
  second.subscribe("jobs", 2);
  for (const char* body : {"a", "b", "c", "d", "e", "f"}) first.send("jobs", {body});
  first.settle(0, 1);
  first.unsubscribe(1);
  second.unsubscribe(0);
  EXPECT_EQ(contentsOf("jobs"), (Texts{"b", "c", "d", "e", "f"}));
  EXPECT_EQ(counters().returned, 4U);
  EXPECT_EQ(counters().redelivered, 0U);
}

TEST_F(Queues, ExpiryFreesMemoryWithNoFurtherTraffic) {
  TestClient& sender = connect();
  const std::uint64_t baseline = counters().memory_bytes;
  sender.send("jobs", Texts(1000, std::string(200, 'x')), 100);
  EXPECT_EQ(rig().link_manager.nextDeadline(), rig().core().now + 100);
  rig().advance(99);
  EXPECT_EQ(counters().queued, 1000U);
  rig().advance(1);
  EXPECT_EQ(counters().expired, 1000U);
  EXPECT_EQ(counters().memory_bytes, baseline);
}

TEST_F(Queues, MessagesThatShareAChunkExpireEachAtItsOwnTime) {
  TestClient& sender = connect();
  sender.send("jobs", {"old"}, 100);
  rig().advance(60);
  sender.send("jobs", {"new"}, 100);
  sender.send("jobs", {"brief"}, 10);
  rig().advance(99);
  EXPECT_EQ(contentsOf("jobs"), Texts{"new"});
}

TEST_F(Queues, ASweepIsABoundedSliceAndWhatIsOverdueIsNeverDelivered) {
  TestClient& client = connect();
  for (int index = 0; index < 1000; ++index) {
    client.add({.kind = OpKind::Send, .name = "jobs", .ms = 10 + index % 2}, {"x"});
  }
  client.exchange();
  rig().link_manager.setTime(rig().core().now + 20);
  sweep(rig().core());
  EXPECT_GT(counters().expired, 0U);
  EXPECT_LT(counters().expired, 200U);
  EXPECT_LE(nextDeadline(rig().core()), rig().core().now);
  client.subscribe("jobs");
  EXPECT_EQ(client.bodies(), Texts{});
  EXPECT_EQ(counters().expired, 1000U);
}

TEST_F(Queues, ALapsedSubscriptionIsToldAndDeliveredNothing) {
  TestClient& client = connect();
  client.run({.kind = OpKind::Subscribe, .name = "jobs", .number = 10, .ms = 100});
  rig().advance(100);
  client.send("jobs", {"a"});
  EXPECT_EQ(client.take(OpKind::Lapsed).size(), 1U);
  EXPECT_EQ(client.bodies(), Texts{});
}

TEST_F(Queues, AFewSurvivorsDoNotPinTheirChunks) {
  TestClient& client = connect();
  const std::uint64_t baseline = counters().memory_bytes;
  Texts survivors;
  for (int index = 0; index < 20; ++index) {
    survivors.push_back("survivor " + std::to_string(index));
    client.send("jobs", Texts(60, std::string(1000, 'x')), 10);
    client.send("jobs", {survivors.back()});
  }
  rig().advance(10);
  EXPECT_GT(counters().memory_bytes - baseline, 500U * kKiB);
  rig().advance(500);
  EXPECT_LT(counters().memory_bytes - baseline, 16U * kKiB);
  EXPECT_EQ(contentsOf("jobs"), survivors);
}

TEST_F(Queues, SmallMessagesBetweenLargeOnesDoNotKeepAChunkEach) {
  TestClient& client = connect();
  for (int index = 0; index < 20; ++index) client.send("jobs", {std::string(70'000, 'x'), "y"});
  rig().advance(500);
  EXPECT_LT(counters().memory_bytes, 20U * 80'000);
}

TEST_F(Queues, PurgeTakesWhatIsInFlightTooAndKeepsSubscriptions) {
  TestClient& client = connect();
  client.subscribe("jobs", 1);
  client.send("jobs", {"a", "b"});
  client.send("other", {"c"});
  client.groupAdd("room", "other");
  client.run({.kind = OpKind::Purge, .name = "jobs"});
  EXPECT_EQ(counters().purged, 2U);
  EXPECT_EQ(client.take(OpKind::Purged).size(), 1U);
  client.run({.kind = OpKind::PurgeAll, .name = "*"});
  EXPECT_EQ(counters().purged, 3U);
  EXPECT_EQ(counters().groups, 0U);
  EXPECT_EQ(counters().subscriptions, 1U);
}

}  // namespace headrace::test
