#include "test/support/durable_broker.h"

namespace headrace::test {
namespace {

using Bounds = std::vector<double>;

constexpr std::uint8_t kWorker = 100;
constexpr Millis kWaitMs = 5000;

class Reclaiming : public DurableBrokerTest {
 protected:
  Reclaiming() {
    revision = kProtocolRevision;
    config.reclaim_ms = kWaitMs;
  }

  // Starts a broker, and has the worker take these jobs.
  TestClient& startRunning(const Texts& jobs) {
    start();
    connect().send("jobs", jobs);
    TestClient& worker = connectAs(kWorker);
    worker.subscribeWithAck("jobs");
    EXPECT_EQ(worker.bodies(), jobs);
    return worker;
  }

  // Of the next message that a new subscriber gets.
  std::uint32_t nextAttempt() {
    TestClient& other = connect();
    other.subscribeWithAck("jobs");
    return other.take(OpKind::Deliver).at(0).op.amount();
  }
};

TEST_F(Reclaiming, AWorkerKeepsWhatItStartedAndTheRestGoesBackFree) {
  startRunning({"running", "fetched"});
  start();
  EXPECT_EQ(counters().in_flight, 2U);
  TestClient& worker = connectAs(kWorker);
  EXPECT_EQ(worker.reclaim("jobs", 1), (Bounds{0, 1}));
  rig().advance(2 * kWaitMs);
  EXPECT_EQ(nextAttempt(), 1U);
  worker.settle(0, 1);
  EXPECT_EQ(counters().consumed, 1U);
  EXPECT_EQ(bodiesOf(worker.peek("jobs")), Texts{"fetched"});
}

TEST_F(Reclaiming, WhatAWorkerSkippedGoesBackFree) {
  startRunning({"skipped", "running"});
  start();
  TestClient& worker = connectAs(kWorker);
  EXPECT_EQ(worker.reclaim("jobs", 2), (Bounds{0, 2}));
  worker.settle(0, 1, Outcome::Unseen);
  worker.settle(1, 1);
  EXPECT_EQ(bodiesOf(worker.peek("jobs")), Texts{"skipped"});
  EXPECT_EQ(nextAttempt(), 1U);
}

TEST_F(Reclaiming, ItHoldsThroughRestartsInARowOfEitherKind) {
  config.default_rule = durable({.max_deliveries = 1});
  startRunning({"job"});
  stop();
  start();
  start();
  EXPECT_EQ(connectAs(kWorker).reclaim("jobs", 1), (Bounds{0, 1}));
  start();
  stop();
  start();
  TestClient& worker = connectAs(kWorker);
  EXPECT_EQ(worker.reclaim("jobs", 1), (Bounds{0, 1}));
  worker.settle(0, 1);
  EXPECT_EQ(counters().consumed, 1U);
  EXPECT_EQ(counters().dead_lettered, 0U);
}

TEST_F(Reclaiming, NobodyReclaimsWhatTheyDidNotHold) {
  startRunning({"job"});
  start();
  connect().send("other", {"unrelated"});
  TestClient& stranger = connect();
  EXPECT_EQ(stranger.reclaim("jobs", 1), Bounds{});
  stranger.settle(0, 1);
  TestClient& worker = connectAs(kWorker);
  EXPECT_EQ(worker.reclaim("other", 1), Bounds{});
  worker.run({.kind = OpKind::Reclaim, .mode = 1, .name = "jobs", .id = 1, .number = 1});
  EXPECT_EQ(copyOf(worker.report().ranges()), Bounds{});
  EXPECT_EQ(counters().in_flight, 1U);
  EXPECT_EQ(counters().consumed, 0U);
}

TEST_F(Reclaiming, AKeyThatMayNoLongerSubscribeIsRefused) {
  startRunning({"job"});
  start();
  static const Access kSender{.public_key = "", .send = {"*"}, .subscribe = {}, .admin = false};
  TestClient& worker = connectAs(kWorker, &kSender);
  worker.run({.kind = OpKind::Reclaim, .mode = 1, .name = "jobs", .number = 1});
  EXPECT_EQ(worker.refusals(), Codes{Code::Unauthorized});
}

TEST_F(Reclaiming, WhatHasGoneToAnotherIsNotReclaimedAndItsLateAckIsReported) {
  startRunning({"taken", "waiting"});
  start();
  TestClient& other = connect();
  other.subscribe("jobs", 1);
  rig().advance(kWaitMs - 1);
  EXPECT_EQ(other.bodies(), Texts{});
  rig().advance(1);
  EXPECT_EQ(other.bodies(), Texts{"taken"});

  TestClient& worker = connectAs(kWorker);
  EXPECT_EQ(worker.reclaim("jobs", 2), (Bounds{1, 2}));
  worker.settle(0, 2);
  EXPECT_EQ(worker.take(OpKind::TooLate).at(0).number(), 1U);
  EXPECT_EQ(counters().consumed, 1U);
  EXPECT_EQ(counters().in_flight, 1U);
}

TEST_F(Reclaiming, AnUnclaimedLastAttemptFailsOnlyAfterACrash) {
  config.default_rule = durable({.max_deliveries = 1});
  startRunning({"job"});
  stop();
  start();
  rig().advance(kWaitMs);
  EXPECT_EQ(nextAttempt(), 1U);
  start();
  rig().advance(kWaitMs);
  EXPECT_EQ(bodiesOf(connect().peek("jobs.failed")), Texts{"job"});
}

TEST_F(Reclaiming, NothingWaitsForAHolderThatCannotReturn) {
  start();
  connect().send("jobs", {"embedded", "released"});
  connect(nullptr, true).subscribe("jobs", 1);
  revision = 1;
  connect().subscribe("jobs", 1);
  EXPECT_EQ(counters().in_flight, 2U);
  start();
  EXPECT_EQ(counters().queued, 2U);
}

TEST_F(Reclaiming, AStartWithoutTheOptionWaitsForNobody) {
  startRunning({"job"});
  config.reclaim_ms = 0;
  start();
  EXPECT_EQ(connectAs(kWorker).reclaim("jobs", 1), Bounds{});
  EXPECT_EQ(nextAttempt(), 2U);
}

TEST_F(Reclaiming, APauseOfTheBrokerDoesNotCountAgainstTheWorker) {
  startRunning({"job"});
  start();
  rig().link_manager.setTime(rig().core().now + kWaitMs);
  rig().link_manager.excusePause(kWaitMs);
  rig().advance(1);
  EXPECT_EQ(counters().in_flight, 1U);
}

TEST_F(Reclaiming, ItWaitsForBodiesThatAreOnTheDiskAlone) {
  startRunning(numbered(0, 60));
  holds_loads = true;
  start();
  TestClient& worker = connectAs(kWorker);
  worker.add({.kind = OpKind::Reclaim, .mode = 1, .name = "jobs", .number = 7});
  worker.settle(2, 3);
  EXPECT_TRUE(worker.take(OpKind::Result).empty());
  holds_loads = false;
  EXPECT_EQ(copyOf(worker.report().ranges()), (Bounds{0, 7}));
  EXPECT_EQ(counters().consumed, 3U);
  EXPECT_EQ(counters().in_flight, 4U);
  EXPECT_EQ(drain("jobs"), numbered(7, 53));
}

TEST_F(Reclaiming, APurgeOrARemovalInTheGapLeavesNothingToReclaim) {
  startRunning({"removed", "kept"});
  start();
  TestClient& client = connect();
  const wire::MessageId id = *client.peek("jobs").messages()->Get(0)->id();
  EXPECT_EQ(client.remove("jobs", {.id = id}), 1);
  EXPECT_EQ(connectAs(kWorker).reclaim("jobs", 2), (Bounds{1, 2}));
  start();
  connect().run({.kind = OpKind::Purge, .name = "jobs"});
  EXPECT_EQ(connectAs(kWorker).reclaim("jobs", 2), Bounds{});
}

TEST_F(Reclaiming, ANumberThatTheDiskMayHaveIsNeverUsedAgain) {
  start();
  TestClient& client = connect();
  for (const char* key : {"first", "second"}) client.sendJob("jobs", key, {.key = key});
  holdCommits(true);
  TestClient& worker = connectAs(kWorker);
  worker.subscribeWithAck("jobs");
  client.run({.kind = OpKind::Remove, .name = "jobs"}, {}, {.key = "first"});
  holdCommits(false);
  const Event delivery = worker.take(OpKind::Deliver).at(0);
  EXPECT_EQ(delivery.bodies, Texts{"second"});
  EXPECT_EQ(delivery.number(), 2U);
}

TEST_F(Reclaiming, AnAckIsCalledStoredOnlyOnceItIs) {
  TestClient& worker = startRunning({"job"});
  holdCommits(true);
  const Ticket ticket = worker.run({.kind = OpKind::Settle, .amount = 1});
  worker.run({.kind = OpKind::Skip});
  EXPECT_LE(worker.stored, ticket);
  holdCommits(false);
  worker.run({.kind = OpKind::Skip});
  EXPECT_GT(worker.stored, ticket);
}

TEST_F(Reclaiming, AWorkerWhoseLinkEndedTakesBackWhatHasNotStartedAgain) {
  TestClient& worker = startRunning({"running", "fetched"});
  lose(worker);
  EXPECT_EQ(counters().queued, 2U);
  worker.reconnect();
  EXPECT_EQ(worker.reclaim("jobs", 1), (Bounds{0, 1}));
  EXPECT_EQ(nextAttempt(), 1U);
  EXPECT_EQ(worker.peek("jobs").messages()->Get(0)->error(), nullptr);
}

TEST_F(Reclaiming, JobsBesideALastAttemptNeitherWaitNorPayForItsCrash) {
  config.default_rule = durable({.max_deliveries = 2});
  lose(startRunning({"poison", "innocent"}));
  connect().send("jobs", {"new"});
  TestClient& worker = connect();
  worker.subscribeWithAck("jobs");
  EXPECT_EQ(worker.bodies(), (Texts{"poison", "new"}));
  lose(worker);
  TestClient& client = connect();
  EXPECT_EQ(bodiesOf(client.peek("jobs.failed")), Texts{"poison"});
  const auto& left = *client.peek("jobs").messages();
  EXPECT_EQ(left.Get(0)->deliveries(), 1U);
  EXPECT_EQ(left.Get(1)->deliveries(), 0U);
}

}  // namespace
}  // namespace headrace::test
