// Durable channels, on the real database and a simulated disk.
#include "test/support/durable_broker.h"

namespace headrace::test {

class Durability : public DurableBrokerTest {
 protected:
  // The two channels share every page.
  static void fill(TestClient& client, std::uint32_t count) {
    for (std::uint32_t sent = 0; sent < count; ++sent)
      client.send(sent % 2 == 0 ? "jobs" : "mail", {std::string(3500, 'x')});
  }
};

TEST_F(Durability, AJobThatKillsTheBrokerTakesNoOtherToTheDeadLetters) {
  start();
  connect().send("jobs", {"before", "poison", "after"});
  connect().send("mail", {"elsewhere"});
  for (int crash = 0; crash < 2; ++crash) {
    for (const char* channel : {"jobs", "mail"}) connect().subscribeWithAck(channel);
    EXPECT_EQ(counters().in_flight, 4U);
    start();
  }
  TestClient& worker = connect();
  worker.subscribeWithAck("jobs");
  EXPECT_EQ(worker.bodies(), Texts{"before"});
  worker.settle(0, 1);
  EXPECT_EQ(worker.bodies(), Texts{"poison"});
  connect().subscribeWithAck("mail");
  EXPECT_EQ(counters().in_flight, 1U);
  start();
  TestClient& client = connect();
  EXPECT_EQ(bodiesOf(client.peek("jobs.failed")), Texts{"poison"});
  EXPECT_EQ(bodiesOf(client.peek("jobs")), Texts{"after"});
  EXPECT_EQ(bodiesOf(client.peek("mail")), Texts{"elsewhere"});
}

TEST_F(Durability, ACloseNeverUsesUpTheLastAttempt) {
  start();
  connect().send("jobs", {"a"});
  for (int deploy = 0; deploy < 5; ++deploy) {
    TestClient& worker = connect();
    worker.subscribeWithAck("jobs");
    EXPECT_EQ(worker.bodies(), Texts{"a"});
    storage->stop([this] { storage->finishCommit(); });
    start();
  }
}

TEST_F(Durability, WhatIsStoredLoadsWholeOverLoweredLimits) {
  start();
  TestClient& first = connect();
  for (const char* channel : {"a", "b", "c"}) {
    first.send(channel, {"1", "2", "3"});
    first.groupAdd(channel, channel);
  }
  config.default_rule = durable({.capacity = 1});
  config.rules = {durable({.match = "b", .capacity = 1, .drop_oldest = true})};
  config.max_channels = config.max_groups = config.max_memberships = 1;
  start();
  EXPECT_EQ(counters().memberships, 3U);
  TestClient& client = connect();
  for (const char* channel : {"a", "b", "c"})
    EXPECT_EQ(bodiesOf(client.peek(channel)), (Texts{"1", "2", "3"}));
  client.send("a", {"4"});
  client.send("d", {"4"});
  EXPECT_EQ(client.refusals(), (Codes{Code::ChannelFull, Code::BrokerFull}));
}

TEST_F(Durability, MessagesThatCameDueDuringAStopKeepTheirOrder) {
  start();
  TestClient& client = connect();
  Texts sent;
  for (int index = 0; index < 20; ++index)
    client.sendJob("jobs", sent.emplace_back(std::to_string(index)), {.delay_ms = 10});
  start();
  rig().advance(10);
  EXPECT_EQ(bodiesOf(connect().peek("jobs")), sent);
}

TEST_F(Durability, ATtlRunsOnAcrossARebootOfTheMachine) {
  start();
  connect().send("jobs", {"a"}, 5000);
  storage.reset();
  discardRig();
  rig().core().now = 1000;
  rig().core().wall_offset = Rig::kStart + 2000;
  load();
  rig().advance(1999);
  EXPECT_EQ(counters().queued, 1U);
  rig().advance(1);
  EXPECT_EQ(counters().expired, 1U);
}

TEST_F(Durability, OnlyTheTimeBetweenRunsCounts) {
  constexpr Millis kDayMs = 86'400'000;
  for (const Millis step_ms : {2 * kDayMs, -2 * kDayMs}) {
    start();
    connect().sendJob("later", "a", {.delay_ms = kDayMs});
    connect().send("fresh", {"b"}, kDayMs);
    rig().core().wall_offset += step_ms;
    rig().run();
    wall_clock_ms = rig().core().toWallClock(rig().core().now) + kDayMs - 1;
    start();
    EXPECT_EQ(counters().delayed, 1U);
    EXPECT_EQ(counters().expired, 0U);
    rig().advance(1);
    EXPECT_EQ(counters().delayed, 0U);
    EXPECT_EQ(counters().expired, 1U);
    connect().run({.kind = OpKind::Purge, .name = "later"});
  }
}

TEST_F(Durability, BlocksThatAreMostlyFinishedAreRewritten) {
  start();
  TestClient& worker = connect();
  worker.subscribeWithAck("jobs");
  Texts kept;
  for (std::uint64_t row = 0; row < 100; ++row) {
    Texts bodies(10, std::string(6000, 'x'));
    bodies[0] = kept.emplace_back(std::to_string(row));
    worker.send("jobs", bodies);
  }
  idle();
  EXPECT_GT(disk.sizeOf(SimulatedStorage::kPath), 5 * kMiB);
  for (std::uint64_t row = 0; row < 100; ++row) worker.settle(10 * row + 1, 9);
  idle();
  EXPECT_LT(disk.sizeOf(SimulatedStorage::kPath), 2 * kMiB);
  start();
  EXPECT_EQ(bodiesOf(connect().peek("jobs")), kept);
}

TEST_F(Durability, APurgeMakesRoomOnADiskThatOthersHaveFilled) {
  start();
  fill(connect(), 800);
  idle();
  start();
  disk.capacity = disk.usedBytes();
  TestClient& client = connect();
  fill(client, 100);
  EXPECT_EQ(client.refusals().at(0), Code::BrokerFull);
  client.run({.kind = OpKind::Purge, .name = "jobs"});
  EXPECT_EQ(client.refusals(), Codes{});
  client.run({.kind = OpKind::Purge, .name = "mail"});
  idle();
  client.send("jobs", {"a"});
  EXPECT_EQ(client.refusals(), Codes{});
  start();
  EXPECT_EQ(counters().queued, 1U);
}

TEST_F(Durability, AStartOnAFullDiskSetsRoomAsideForTheLogOnceThereIsSome) {
  start();
  storage->stop([this] { storage->finishCommit(); });
  storage.reset();
  disk.put(std::string(SimulatedStorage::kPath) + kLogSuffix, "");
  disk.capacity = disk.usedBytes();
  start();
  TestClient& client = connect();
  client.send("jobs", {"a"});
  EXPECT_EQ(client.refusals(), Codes{Code::BrokerFull});
  disk.capacity = UINT64_MAX;
  idle();
  EXPECT_GE(disk.sizeOf(std::string(SimulatedStorage::kPath) + kLogSuffix), kMiB);
}

TEST_F(Durability, AConfirmedMessageOutlastsAPowerCutWhereverTheFirstStartWasKilled) {
  std::mt19937_64 random;
  for (std::uint64_t calls = 0;; ++calls) {
    storage.reset();
    disk.put(std::string(SimulatedStorage::kPath) + kMarkerSuffix, "");
    disk.plan(SimulatedDisk::Fault::Crash, calls);
    try {
      start();
    } catch (const StorageError&) {
      ASSERT_TRUE(disk.has_crashed);
    }
    if (!disk.has_crashed) break;
    storage.reset();
    disk.mend();
    start();
    connect().send("jobs", {"a"});
    storage.reset();
    disk.cutPower(random, 0);
    start();
    EXPECT_EQ(counters().queued, 1U) << calls;
  }
  disk.mend();
}

TEST_F(Durability, ARepeatedRemovalIsNotConfirmedBeforeTheFirstIsStored) {
  start();
  TestClient& client = connect();
  client.groupAdd("group", "jobs");
  client.send("jobs", {"a"});
  client.events.clear();
  holdCommits(true);
  for (int round = 0; round < 2; ++round) {
    client.run({.kind = OpKind::GroupDiscard, .name = "group", .other = "jobs"});
    client.run({.kind = OpKind::Purge, .name = "jobs"});
    client.run({.kind = OpKind::PurgeAll, .name = "*"});
  }
  EXPECT_EQ(client.take(OpKind::Waiting).size(), 6U);
  EXPECT_EQ(client.take(OpKind::Result).size(), 0U);
  holdCommits(false);
  EXPECT_EQ(client.take(OpKind::Result).size(), 6U);
}

TEST_F(Durability, OtherChannelsDoNotWaitForTheDiskOrFailWithIt) {
  config.rules = {{.match = "live"}};
  start();
  TestClient& client = connect();
  client.subscribe("live");
  holdCommits(true);
  client.send("jobs", {"unknown"});
  client.send("live", {"a"});
  EXPECT_EQ(client.bodies(), Texts{"a"});
  disk.plan(SimulatedDisk::Fault::Sync);
  holdCommits(false);
  client.send("jobs", {"refused"});
  client.send("live", {"b"});
  client.run({.kind = OpKind::PurgeAll, .name = "live*"});
  EXPECT_EQ(client.refusals(), (Codes{Code::OutcomeUnknown, Code::BrokerFull}));
  EXPECT_EQ(client.bodies(), Texts{"b"});
}

TEST_F(Durability, AKeyOfASendThatTheDiskRefusedIsFreeEvenAfterAPurge) {
  start();
  TestClient& client = connect();
  holdCommits(true);
  disk.capacity = disk.usedBytes();
  client.sendJob("jobs", std::string(std::size_t{2} * kMiB, 'x'), {.key = "k"});
  client.run({.kind = OpKind::Purge, .name = "jobs"});
  holdCommits(false);
  EXPECT_EQ(client.refusals(), Codes{Code::BrokerFull});
  disk.capacity = UINT64_MAX;
  idle();
  client.sendJob("jobs", "again", {.key = "k"});
  EXPECT_EQ(contentsOf("jobs"), Texts{"again"});
}

}  // namespace headrace::test
