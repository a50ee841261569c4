// Backlogs that are larger than the broker's memory.
#include "test/support/durable_broker.h"

namespace headrace::test {

class Backlogs : public DurableBrokerTest {
 protected:
  Backlogs() {
    config.max_memory_bytes = std::uint64_t{2} * kMiB;
    checks_whole = false;
  }

  std::uint64_t reads() { return storage->usage.reads; }
};

TEST_F(Backlogs, ABacklogComesBackWholeAndAStartReadsNoneOfIt) {
  start();
  TestClient& client = connect();
  sendNumbered(client, "jobs", 8000);
  EXPECT_EQ(client.refusals(), Codes{});
  EXPECT_LT(counters().memory_bytes, kMiB);
  stop();
  disk.read_bytes = 0;
  start();
  EXPECT_LT(disk.read_bytes, kMiB);
  EXPECT_EQ(drain("jobs"), numbered(0, 8000));
}

TEST_F(Backlogs, HeadersCountTheSameWhereverTheBodiesLie) {
  start();
  TestClient& client = connect();
  client.send("jobs", numbered(0, 1, 10'000));
  const std::uint64_t for_one = rig().core().entries.headerBytes();
  EXPECT_GT(for_one, 0U);
  // These start a second block, and the first one's bodies stay in the log.
  holdCommits(true);
  client.send("jobs", numbered(1, 6, 10'000));
  EXPECT_LT(rig().core().entries.headerBytes(), 4 * for_one);
  holdCommits(false);
  const std::uint64_t for_all = rig().core().entries.headerBytes();
  EXPECT_GT(for_all, for_one);
  start();
  EXPECT_EQ(rig().core().entries.headerBytes(), for_all);
}

TEST_F(Backlogs, DeliveriesThatWaitedForOneCommitGoOutInSeveralFrames) {
  config.max_memory_bytes = std::uint64_t{64} * kMiB;
  start();
  TestClient& client = connect();
  sendNumbered(client, "jobs", 3000);
  holdCommits(true);
  client.subscribe("jobs", 3000);
  EXPECT_EQ(client.bodies(), Texts{});
  holdCommits(false);
  client.exchange();
  EXPECT_EQ(client.bodies(), numbered(0, 3000));
  EXPECT_LT(rig().largest_frame_bytes, kMiB / 2);
}

TEST_F(Backlogs, AConsumerThatKeepsUpCausesNoReadBesideABacklog) {
  start();
  TestClient& client = connect();
  client.subscribe("live", 1'000'000);
  for (std::uint32_t round = 0; round < 40; ++round) {
    client.send("live", numbered(0, 100));
    client.send("backlog", numbered(0, 300));
    EXPECT_EQ(client.bodies().size(), 100U);
    client.settle(100 * round, 100);
  }
  EXPECT_EQ(reads(), 0U);
}

TEST_F(Backlogs, MessagesSpreadOverChannelsOneAtATimeStillFormRuns) {
  config.max_memory_bytes = std::uint64_t{8} * kMiB;
  start();
  TestClient& client = connect();
  for (std::uint32_t round = 0; round < 500; ++round) {
    for (int channel = 0; channel < 20; ++channel)
      client.add({.kind = OpKind::Send, .name = std::to_string(channel)}, numbered(round, 1));
    client.exchange();
  }
  start();
  EXPECT_LT(rig().core().channels.find("7")->queue.size(), 20U);
  EXPECT_EQ(drain("7"), numbered(0, 500));
}

TEST_F(Backlogs, AProducerThatOutrunsTheDiskIsHeldUpAndNotRefused) {
  start();
  TestClient& client = connect();
  holdCommits(true);
  for (std::uint32_t sent = 0; sent < 4000; sent += 100) client.send("jobs", numbered(sent, 100));
  EXPECT_LT(client.confirmed, client.sequence);
  EXPECT_LE(counters().memory_bytes, config.max_memory_bytes);
  holdCommits(false);
  EXPECT_EQ(client.refusals(), Codes{});
  EXPECT_EQ(drain("jobs"), numbered(0, 4000));
}

TEST_F(Backlogs, ADiskThatIsStuckHoldsUpAProducerOnlyForAWhile) {
  start();
  TestClient& client = connect();
  holdCommits(true);
  for (std::uint32_t sent = 0; sent < 4000; sent += 100) client.send("jobs", numbered(sent, 100));
  rig().advance(2000);
  EXPECT_EQ(client.refusals().at(0), Code::BrokerFull);
  EXPECT_EQ(client.confirmed, client.sequence);
  holdCommits(false);
}

TEST_F(Backlogs, ComingDueFailingAndMovingNeitherReadNorRewriteBodies) {
  start();
  TestClient& client = connect();
  sendNumbered(client, "jobs", 6000, {.delay_ms = 60'000});
  stop();
  checks_whole = true;
  start();
  disk.written_bytes = 0;
  rig().advance(60'060);
  EXPECT_EQ(counters().delayed, 0U);
  EXPECT_EQ(connect().redrive("jobs", "other"), 6000);
  EXPECT_EQ(reads(), 0U);
  TestClient& worker = connect();
  worker.subscribeWithAck("other");
  while (counters().dead_lettered < 1000) {
    const auto count = static_cast<std::uint32_t>(worker.bodies().size());
    worker.settle(counters().dead_lettered, count, Outcome::Final);
  }
  EXPECT_LT(disk.written_bytes, 500 * kKiB);
  EXPECT_EQ(drain("other.failed"), numbered(0, 1000));
}

TEST_F(Backlogs, ColdMessagesComeDueAndExpireAtTheirOwnTimes) {
  start();
  // No span reaches across the wrap of the stamps.
  rig().advance(50);
  TestClient& client = connect();
  for (std::uint32_t sent = 0; sent < 10; ++sent) {
    client.sendJob("later", numbered(sent, 1)[0], {.delay_ms = 10'000});
    client.send("brief", numbered(sent, 1), 10'000);
    rig().advance(500);
  }
  sendNumbered(client, "ballast", 2000);
  const Span& delayed = *rig().core().channels.find("later")->delayed.front();
  ASSERT_FALSE(hasBodies(delayed));
  EXPECT_EQ(delayed.count, 10U);
  rig().advance(5000 - 20 - 1);
  for (std::uint32_t due = 1; due <= 10; ++due) {
    EXPECT_EQ(counters().delayed, 11 - due);
    rig().advance(1);
    EXPECT_EQ(counters().delayed, 10 - due);
    EXPECT_EQ(counters().expired, due);
    rig().advance(499);
  }
  EXPECT_EQ(drain("later"), numbered(0, 10));
}

TEST_F(Backlogs, APeekAndALimitedRedriveReadOnlyWhatTheyNeed) {
  start();
  TestClient& client = connect();
  sendNumbered(client, "jobs", 6000);
  const auto cursor = static_cast<std::uint64_t>(client.peek("jobs", 150).number());
  EXPECT_EQ(bodiesOf(client.peek("jobs", 100, cursor)), numbered(150, 100));
  EXPECT_EQ(client.redrive("jobs", "other", 1010), 1010);
  EXPECT_LT(reads(), 10U);
  EXPECT_EQ(drain("other"), numbered(0, 1010));
}

TEST_F(Backlogs, TheCacheGrowsForJobsThatComeDueInAScatteredOrder) {
  config.max_memory_bytes = std::uint64_t{12} * kMiB;
  start();
  TestClient& client = connect();
  const Texts bodies = numbered(0, 4000);
  for (std::uint64_t index = 0; index < bodies.size(); ++index) {
    client.add({.kind = OpKind::SendJob, .name = "jobs", .number = 1 + index * 7919 % 4000},
               {bodies[index]});
    if (index % 100 == 99) client.exchange();
  }
  rig().advance(4000);
  EXPECT_EQ(drain("jobs").size(), 4000U);
  EXPECT_LT(reads(), 300U);
}

TEST_F(Backlogs, DeadLettersWithErrorsOfTheirOwnLeaveMemoryForSends) {
  start();
  TestClient& client = connect();
  sendNumbered(client, "jobs", 8000);
  client.run({.kind = OpKind::Subscribe, .mode = 1, .name = "jobs", .number = 8000});
  for (std::uint64_t failed = 0; failed < 8000;) {
    const std::size_t count = client.bodies().size();
    ASSERT_GT(count, 0U);
    for (const std::uint64_t end = failed + count; failed < end; ++failed) {
      client.add(
          {.kind = OpKind::Settle, .mode = byteOf(Outcome::Final), .amount = 1, .number = failed},
          numbered(failed, 1, 500));
    }
  }
  client.exchange();
  idle();
  EXPECT_LT(counters().memory_bytes, config.max_memory_bytes);
  client.events.clear();
  client.send("other", {"a"});
  EXPECT_EQ(client.refusals(), Codes{});
}

TEST_F(Backlogs, DropOldestDropsFromTheDisk) {
  config.rules = {durable({.match = "jobs", .capacity = 3010, .drop_oldest = true})};
  start();
  sendNumbered(connect(), "jobs", 5000);
  EXPECT_EQ(counters().dropped, 1990U);
  EXPECT_EQ(drain("jobs"), numbered(1990, 3010));
}

TEST_F(Backlogs, ARestartKeepsOneCopyForAllOfAGroupsMembers) {
  start();
  TestClient& client = connect();
  for (int member = 0; member < 40; ++member) client.groupAdd("events", std::to_string(member));
  for (std::uint32_t sent = 0; sent < 30; ++sent)
    client.groupSend("events", numbered(sent, 1, 60'000));
  const std::uint64_t memory_bytes = counters().memory_bytes;
  start();
  EXPECT_LE(counters().memory_bytes, memory_bytes);
  EXPECT_LT(disk.usedBytes(), 5 * kMiB);
  TestClient& member = connect();
  member.subscribe("39", 1);
  EXPECT_EQ(member.take(OpKind::Deliver).at(0).name, "events");
}

TEST_F(Backlogs, NothingElseWaitsForARead) {
  start();
  TestClient& client = connect();
  sendNumbered(client, "jobs", 3000);
  holds_loads = true;
  client.subscribe("jobs", 10, 1);
  client.run({.kind = OpKind::Peek, .name = "jobs", .amount = 5});
  client.subscribe("mail");
  client.send("mail", {"a"});
  EXPECT_EQ(client.bodies(), Texts{"a"});
  client.run({.kind = OpKind::Purge, .name = "jobs"});
  EXPECT_EQ(client.report().number(), 3000);
  holds_loads = false;
  EXPECT_EQ(bodiesOf(client.report()), numbered(0, 5));
}

TEST_F(Backlogs, ALastAttemptThatWaitsForAnothersHoldsUpNoOtherJob) {
  config.default_rule = durable({.max_deliveries = 2});
  start();
  for (const char* channel : {"first", "second"}) {
    TestClient& client = connect();
    sendNumbered(client, channel, 500);
    client.subscribe(channel, 1);
    ASSERT_EQ(client.bodies(), numbered(0, 1));
  }
  start();
  TestClient& first = connect();
  first.subscribe("first", 1);
  ASSERT_EQ(first.bodies(), numbered(0, 1));

  TestClient& second = connect();
  second.subscribe("second", 1);
  EXPECT_EQ(second.bodies(), numbered(1, 1));
  first.settle(0, 1);
  second.run({.kind = OpKind::Credit, .number = 2});
  EXPECT_EQ(second.bodies(), numbered(0, 1));
}

TEST_F(Backlogs, AReadThatFailsIsReportedAndTriedAgain) {
  start();
  TestClient& client = connect();
  sendNumbered(client, "jobs", 3000);
  disk.plan(SimulatedDisk::Fault::Read);
  client.run({.kind = OpKind::Peek, .name = "jobs", .amount = 5});
  client.run({.kind = OpKind::Redrive, .name = "jobs", .other = "other", .number = 1});
  EXPECT_EQ(client.refusals(), (Codes{Code::BrokerFull, Code::BrokerFull}));
  EXPECT_NE(storage->usage.read_problem.find("cannot be read"), std::string::npos);
  rig().advance(250);
  EXPECT_EQ(storage->usage.read_problem, "");
  EXPECT_EQ(drain("jobs"), numbered(0, 3000));
}

TEST_F(Backlogs, TheBackgroundCheckMakesADeadLetterOfADamagedMessageAlone) {
  start();
  sendNumbered(connect(), "jobs", 3000);
  stop();
  damage("job 2010 ");
  start();
  for (int round = 0; round < 100; ++round) rig().advance(20);
  EXPECT_EQ(storage->usage.damaged_messages, 1U);
  checks_whole = true;
  start();
  const wire::MessageRow& letter = *connect().peek("jobs.failed").messages()->Get(0);
  EXPECT_EQ(letter.failure()->reason(), wire::FailureReason::Unreadable);
  EXPECT_EQ(letter.body()->size(), 0U);
  Texts rest = numbered(0, 3000);
  rest.erase(rest.begin() + 2010);
  EXPECT_EQ(drain("jobs"), rest);
}

TEST_F(Backlogs, ADirectoryWhoseDamagedPageWasDealtWithWorksAndOpens) {
  for (const char* text : {"job 30 ", "job 5930 "}) {
    start();
    sendNumbered(connect(), "jobs", 6000);
    stop();
    std::string& content = disk.contentOf(SimulatedStorage::kPath);
    content.replace(content.find(text) / 8192 * 8192, 8192, 8192, '\0');
    start();
    const std::size_t drained = drain("jobs").size();
    EXPECT_GT(drained, 5900U);
    EXPECT_EQ(drain("jobs.failed").size(), 6000 - drained);
    idle();
    stop();
    EXPECT_EQ(storage->status().state, DiskState::Working);
    checks_whole = true;
    start();
    checks_whole = false;
    storage.reset();
    disk.put(std::string(SimulatedStorage::kPath) + kMarkerSuffix, "");
  }
  start();
}

TEST_F(Backlogs, TheHeadsOfBusyChannelsGiveWayToSends) {
  start();
  TestClient& client = connect();
  for (std::uint32_t channel = 0; channel < 20; ++channel) {
    client.subscribe(std::to_string(channel), 1, channel);
    for (int sent = 0; sent < 3; ++sent)
      client.send(std::to_string(channel), numbered(0, 1, 300'000));
  }
  EXPECT_EQ(client.refusals(), Codes{});
}

TEST_F(Backlogs, ColdMessagesThatExpireAreNotLostToAChannelWithRoomForMost) {
  config.rules = {durable({.match = "jobs", .dead_letter = "dead"}),
                  {.match = "dead", .capacity = 19}};
  start();
  TestClient& client = connect();
  client.send("jobs", numbered(0, 20), 1000);
  client.subscribeWithAck("jobs");
  client.unsubscribe(20);
  sendNumbered(client, "ballast", 2000);
  rig().advance(1000);
  EXPECT_EQ(drain("dead"), numbered(0, 20));
}

TEST_F(Backlogs, ADamagedLengthCostsTheRestOfItsBlockAndAPeekGoesOn) {
  start();
  sendNumbered(connect(), "jobs", 3000);
  stop();
  damage("job 20 ", -std::ptrdiff_t{kRecordBytes});
  start();
  const Texts peeked = bodiesOf(connect().peek("jobs", 30));
  const auto lost = static_cast<std::uint32_t>(storage->usage.damaged_messages);
  EXPECT_EQ(lost, kMaxChunkBytes / (1000 + kRecordBytes) - 20);
  Texts rest = numbered(0, 3000);
  rest.erase(rest.begin() + 20, rest.begin() + 20 + lost);
  EXPECT_EQ(peeked, Texts(rest.begin(), rest.begin() + 30));
  EXPECT_EQ(drain("jobs"), rest);
  EXPECT_EQ(drain("jobs.failed").size(), lost);
}

}  // namespace headrace::test
