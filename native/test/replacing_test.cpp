#include "test/support/durable_broker.h"

namespace headrace::test {
namespace {

class Replacing : public DurableBrokerTest {
 protected:
  Replacing() { revision = kProtocolRevision; }

  Texts contents() { return bodiesOf(connect().peek("jobs")); }
};

TEST_F(Replacing, ACrashBeforeTheOldJobIsRemovedLeavesOnlyTheNew) {
  start();
  TestClient& client = connect();
  client.sendJob("jobs", "old", {.key = "key"});
  client.send("jobs", {"next"});
  holdCommits(true);
  client.replace("jobs", "new", {.key = "key"}, 1);
  storage->writeCommit();
  start();
  EXPECT_EQ(contents(), (Texts{"new", "next"}));
}

TEST_F(Replacing, OneThatTheDiskRefusesRemovesNothingAndCanBeRepeated) {
  start();
  TestClient& client = connect();
  client.sendJob("jobs", "old", {.key = "key"});
  disk.capacity = disk.usedBytes();
  const std::string large(3 * kMiB, 'x');
  client.replace("jobs", large, {.key = "key"}, 1);
  EXPECT_EQ(client.refusals(), Codes{Code::BrokerFull});
  EXPECT_EQ(contents(), Texts{"old"});
  disk.capacity = UINT64_MAX;
  idle();
  client.replace("jobs", "new", {.key = "key"}, 1);
  EXPECT_EQ(contents(), Texts{"new"});
}

TEST_F(Replacing, ARepeatAfterARestartDoesNothingWhateverHasHappenedSince) {
  config.default_rule = durable({.dedupe_ms = 0});
  start();
  connectAs(100).replace("jobs", "first", {.key = "key"}, 1);
  connect().replace("jobs", "another's", {.key = "key"}, 1);
  start();
  TestClient& client = connectAs(100);
  client.replace("jobs", "first", {.key = "key"}, 1);
  EXPECT_EQ(drain("jobs"), Texts{"another's"});
  client.replace("jobs", "first", {.key = "key"}, 1);
  EXPECT_EQ(contents(), Texts{});
  EXPECT_EQ(counters().duplicates, 2U);
}

TEST_F(Replacing, ItWaitsBehindARunningJobThroughItsRetriesAndARestart) {
  start();
  TestClient& client = connect();
  client.sendJob("jobs", "old", {.key = "key"});
  client.subscribeWithAck("jobs");
  client.replace("jobs", "new", {.key = "key"}, 1);
  client.settle(0, 1, Outcome::Retry);
  EXPECT_EQ(client.bodies(), (Texts{"old", "old"}));
  start();
  TestClient& worker = connect();
  worker.subscribeWithAck("jobs");
  EXPECT_EQ(worker.bodies(), Texts{"old"});
  worker.settle(0, 1);
  EXPECT_EQ(worker.bodies(), Texts{"new"});
}

TEST_F(Replacing, ItTakesThePlaceOfAJobThatIsDeferredOrGivenBack) {
  start();
  TestClient& client = connect();
  client.sendJob("jobs", "first", {.key = "key"});
  client.subscribeWithAck("jobs");
  client.replace("jobs", "second", {.key = "key"}, 1);
  client.settle(0, 1, Outcome::Defer, 60'000);
  EXPECT_EQ(client.bodies(), (Texts{"first", "second"}));
  client.replace("jobs", "third", {.key = "key"}, 2);
  client.unsubscribe(1);
  EXPECT_EQ(contents(), Texts{"third"});
}

TEST_F(Replacing, ItsTtlStartsWhenTheJobAheadHasLeft) {
  config.default_rule = {.ttl_ms = 1000};
  TestClient& client = connect();
  client.sendJob("jobs", "old", {.key = "key"});
  client.subscribeWithAck("jobs");
  client.replace("jobs", "new", {.key = "key"}, 1);
  rig().advance(2000);
  client.settle(0, 1);
  EXPECT_EQ(client.bodies(), (Texts{"old", "new"}));
}

TEST_F(Replacing, AColdJobIsFoundAndRemovedWithoutTouchingItsNeighbours) {
  config.max_memory_bytes = 2 * kMiB;
  start();
  TestClient& client = connect();
  sendNumbered(client, "jobs", 100, {.delay_ms = 1000});
  const wire::MessageId id = *client.peek("jobs").messages()->Get(42)->id();
  sendNumbered(client, "ballast", 2000);
  rig().advance(1000);
  ASSERT_FALSE(hasBodies(*rig().core().channels.find("jobs")->queue.front()));
  EXPECT_EQ(client.remove("jobs", {.id = id}), 1);
  EXPECT_EQ(client.remove("jobs", {.id = id}), 0);
  Texts expected = numbered(0, 100);
  expected.erase(expected.begin() + 42);
  EXPECT_EQ(drain("jobs"), expected);
}

TEST_F(Replacing, TheIdOfAJobThatHasLeftNamesNoOtherAfterARestart) {
  start();
  TestClient& client = connect();
  client.send("jobs", {"first", "second"});
  client.send("aside", {"stays"});
  client.redrive("jobs", "aside", 1);
  const wire::MessageId id = *client.peek("aside").messages()->Get(1)->id();
  EXPECT_EQ(client.remove("aside", {.id = id}), 1);
  wall_clock_ms = rig().core().toWallClock(rig().core().now) + 1;
  start();
  TestClient& later = connect();
  later.redrive("jobs", "aside");
  EXPECT_EQ(later.remove("aside", {.id = id}), 0);
}

}  // namespace
}  // namespace headrace::test
