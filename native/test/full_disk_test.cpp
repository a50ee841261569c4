// The limits of the disk, and what goes on working at them.
#include "core/operations/storing.h"
#include "test/support/durable_broker.h"

namespace headrace::test {

class FullDisk : public DurableBrokerTest {
 protected:
  // Others take all that is free, and sends then take all that they may.
  void fillDisk() {
    disk.capacity = disk.usedBytes();
    TestClient& client = connect();
    while (storage->status().state == DiskState::Working) client.send("filler", numbered(0, 20));
  }

  static std::string refusalOf(TestClient& client) {
    const std::vector<Event> refusals = client.take(OpKind::Refused);
    return refusals.empty() ? "" : refusals[0].bodies.at(0);
  }

  // Fails each job by itself, in a scattered order and with an error of its own.
  static void failEach(TestClient& worker, std::uint64_t first, std::uint32_t count) {
    for (std::uint32_t index = 0; index < count; ++index) {
      const std::uint64_t number = first + std::uint64_t{index} * 7919 % count;
      worker.add({.kind = OpKind::Settle,
                  .mode = byteOf(Outcome::Retry),
                  .amount = 1,
                  .number = number,
                  .ms = 1 + index % 900},
                 {std::to_string(number) + std::string(300, 'e')});
      if (index % 1000 == 999) worker.exchange();
    }
  }
};

TEST_F(FullDisk, EveryFailureOfEveryJobIsStoredAndSoIsAPurgeAndAClose) {
  constexpr std::uint32_t kJobs = 20'000;
  start();
  TestClient& client = connect();
  for (std::uint32_t sent = 0; sent < kJobs; sent += 1000) client.send("jobs", Texts(1000, "j"));
  fillDisk();
  client.run({.kind = OpKind::Subscribe, .mode = 1, .name = "jobs", .number = 1'000'000});
  for (std::uint64_t attempt = 0; attempt < 3; ++attempt) {
    EXPECT_EQ(client.bodies().size(), kJobs);
    failEach(client, attempt * kJobs, kJobs);
    rig().advance(1000);
    ASSERT_TRUE(storage->status().is_stored);
  }
  stop();
  EXPECT_TRUE(storage->status().is_stored);
  start();
  TestClient& admin = connect();
  const wire::FailureRow& failure = *admin.peek("jobs.failed", 1, 0).messages()->Get(0)->failure();
  EXPECT_EQ(failure.deliveries(), 3U);
  EXPECT_EQ(failure.error()->str(), kErrorNotKept);
  admin.run({.kind = OpKind::Purge, .name = "jobs.failed"});
  EXPECT_EQ(admin.report().number(), kJobs);
  idle();
  admin.send("jobs", {"again"});
  EXPECT_EQ(admin.refusals(), Codes{});
}

TEST_F(FullDisk, JobsInLanesWithTheLongestNamesCanAllFailAndBeFinished) {
  constexpr std::uint32_t kJobs = 5000;
  config.default_rule =
      durable({.max_deliveries = 2, .lane_starts = {.rate_max = 100, .rate_per_ms = 60'000}});
  start();
  TestClient& client = connect();
  for (std::uint32_t sent = 0; sent < kJobs; sent += 10) {
    const std::string lane = numbered(sent, 1, kMaxNameBytes)[0];
    client.add(inLane({.name = "jobs"}, {lane}), Texts(10, "j"));
  }
  client.exchange();
  fillDisk();
  client.run({.kind = OpKind::Subscribe, .mode = 1, .name = "jobs", .number = 1'000'000});
  for (std::uint64_t attempt = 0; attempt < 2; ++attempt) {
    EXPECT_EQ(client.bodies().size(), kJobs);
    failEach(client, attempt * kJobs, kJobs);
    rig().advance(1000);
    ASSERT_TRUE(storage->status().is_stored);
  }
  start();
  TestClient& admin = connect();
  admin.subscribeWithAck("jobs.failed");
  admin.settle(0, 1000);
  admin.run({.kind = OpKind::Purge, .name = "jobs.failed"});
  EXPECT_EQ(admin.report().number(), kJobs - 1000);
  EXPECT_TRUE(storage->status().is_stored);
}

TEST_F(FullDisk, AFewErrorsAreKeptAndTheRestOnceThereIsRoom) {
  start();
  TestClient& client = connect();
  client.send("jobs", Texts(3000, "j"));
  fillDisk();
  client.run({.kind = OpKind::Subscribe, .mode = 1, .name = "jobs", .number = 3000});
  client.run({.kind = OpKind::Settle, .mode = byteOf(Outcome::Final), .amount = 1}, {"first"});
  EXPECT_TRUE(rig().core().entries.postponed().empty());
  for (std::uint64_t number = 1; number < 3000; ++number) {
    client.add(
        {.kind = OpKind::Settle, .mode = byteOf(Outcome::Final), .amount = 1, .number = number},
        numbered(number, 1));
  }
  client.exchange();
  EXPECT_FALSE(rig().core().entries.postponed().empty());
  disk.capacity = UINT64_MAX;
  idle();
  start();
  const Channel& letters = *rig().core().channels.find("jobs.failed");
  EXPECT_EQ(textOfError(letters.queue.back()->details->failure->error), numbered(2999, 1)[0]);
}

TEST_F(FullDisk, DeadLettersFromMemoryWaitForRoomAndHoldUpNothing) {
  config.rules = {{.match = "live", .dead_letter = "dead"}};
  start();
  TestClient& client = connect();
  client.send("jobs", {"a"});
  client.send("live", numbered(0, 1000, 3000));
  fillDisk();
  client.subscribeWithAck("live");
  EXPECT_EQ(client.bodies().size(), 1000U);
  client.settle(0, 1000, Outcome::Final);
  client.run({.kind = OpKind::Purge, .name = "jobs"});
  EXPECT_EQ(client.report().number(), 1);
  disk.capacity = UINT64_MAX;
  idle();
  start();
  EXPECT_EQ(drain("dead"), numbered(0, 1000, 3000));
}

TEST_F(FullDisk, ADeadLetterThatDoesNotFitLeavesRoomForSendsThatDo) {
  config.max_message_bytes = 8 * kMiB;
  config.rules = {{.match = "live", .dead_letter = "dead"}};
  start();
  TestClient& client = connect();
  disk.capacity = disk.usedBytes() + 4 * kMiB;
  client.send("live", numbered(0, 1, std::size_t{6} * kMiB));
  client.subscribeWithAck("live");
  client.settle(0, 1, Outcome::Final);
  for (int sent = 0; sent < 20; ++sent) {
    rig().advance(300);
    client.send("jobs", {"a"});
  }
  EXPECT_EQ(client.refusals(), Codes{});
  EXPECT_TRUE(hasPostponedMessages(rig().core()));
  disk.capacity = UINT64_MAX;
  stop();
  start();
  EXPECT_EQ(drain("dead").size(), 1U);
}

TEST_F(FullDisk, ARedriveFromMemoryThatIsNotStoredSaysSo) {
  config.rules = {{.match = "live"}};
  start();
  TestClient& client = connect();
  client.send("live", numbered(0, 3000));
  disk.capacity = disk.usedBytes();
  client.run({.kind = OpKind::Redrive, .name = "live", .other = "jobs"});
  EXPECT_EQ(client.refusals(), Codes{Code::OutcomeUnknown});
  disk.capacity = UINT64_MAX;
}

TEST_F(FullDisk, DeadLettersFromMemoryStayThereAtMaxDiskBytes) {
  config.max_disk_bytes = kMiB;
  config.rules = {{.match = "live", .dead_letter = "dead"}};
  start();
  TestClient& client = connect();
  client.subscribeWithAck("live");
  for (std::uint32_t sent = 0; sent < 100; ++sent) {
    client.send("live", numbered(sent, 1, 100'000));
    client.settle(sent, 1, Outcome::Final);
  }
  EXPECT_LT(disk.usedBytes(), 5 * kMiB);
  EXPECT_EQ(drain("dead"), numbered(0, 100, 100'000));
}

TEST_F(FullDisk, RoomThatScatteredAcknowledgementsFreeIsUsable) {
  start();
  TestClient& client = connect();
  sendNumbered(client, "jobs", 9000);
  fillDisk();
  client.run({.kind = OpKind::Subscribe, .mode = 1, .name = "jobs", .number = 9000});
  EXPECT_EQ(client.bodies().size(), 9000U);
  for (std::uint64_t first = 0; first < 9000; first += 10)
    client.add({.kind = OpKind::Settle, .amount = 9, .number = first});
  client.exchange();
  idle();
  sendNumbered(client, "more", 4000);
  EXPECT_EQ(client.refusals(), Codes{});
}

TEST_F(FullDisk, MaxDiskBytesRefusesSendsUntilSomeAreConsumed) {
  config.max_disk_bytes = kMiB;
  start();
  TestClient& client = connect();
  client.groupAdd("group", "jobs");
  client.events.clear();
  sendNumbered(client, "jobs", 1100);
  EXPECT_NE(refusalOf(client).find("maxDiskBytes limit of 1048576"), std::string::npos);
  EXPECT_EQ(counters().queued, kMiB / 1032 - 1);
  client.groupSend("group", numbered(0, 1));
  EXPECT_EQ(client.refusals(), Codes{Code::BrokerFull});
  EXPECT_EQ(client.redrive("jobs", "other"), kMiB / 1032 - 1);
  drain("other");
  client.send("jobs", numbered(0, 900));
  EXPECT_EQ(client.refusals(), Codes{});
}

TEST_F(FullDisk, FinishedMessagesStopCountingThoughTheirBlocksStay) {
  config.max_disk_bytes = kMiB;
  start();
  TestClient& client = connect();
  client.subscribeWithAck("jobs");
  sendNumbered(client, "jobs", 1000);
  for (std::uint64_t first = 0; first < 1000; first += 10) client.settle(first, 4);
  sendNumbered(client, "more", 400);
  EXPECT_EQ(client.refusals(), Codes{});
}

TEST_F(FullDisk, ABacklogLargerThanMemoryLeavesFivePercentOfTheDisk) {
  config.max_memory_bytes = kMiB;
  disk.capacity = std::uint64_t{100} * kMiB;
  disk.put("/other", std::string(std::size_t{94} * kMiB, '.'));
  start();
  TestClient& client = connect();
  sendNumbered(client, "jobs", 1000);
  EXPECT_EQ(client.refusals(), Codes{});
  sendNumbered(client, "jobs", 300);
  EXPECT_NE(refusalOf(client).find("under 5% free"), std::string::npos);
  EXPECT_TRUE(storage->usage.is_short_of_space);
  disk.put("/other", "");
  rig().advance(250);
  EXPECT_FALSE(storage->usage.is_short_of_space);
  sendNumbered(client, "jobs", 300);
  EXPECT_EQ(client.refusals(), Codes{});
}

}  // namespace headrace::test
