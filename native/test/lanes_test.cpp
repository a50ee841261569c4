// What the simulations do not pin of lanes, priorities, limits on starts and pauses.
#include <filesystem>
#include <fstream>
#include <random>
#include <sstream>

#include "core/operations/sweep.h"
#include "storage/salvage.h"
#include "test/support/durable_broker.h"

namespace headrace::test {
namespace {

// A worker that knows of lanes, and starts this many at once.
void work(TestClient& client, std::string_view channel, std::uint64_t credit = 1000) {
  client.add({.kind = OpKind::Subscribe, .mode = 1, .name = channel});
  client.run(demand(0, credit));
}

// Each message as "body lane priority".
Texts lanesIn(const wire::Report& page) {
  Texts rows;
  for (const wire::MessageRow* row : *page.messages()) {
    rows.emplace_back(textOf(row->body())).append(" ").append(textOf(row->lane())) +=
        " " + std::to_string(row->priority());
  }
  return rows;
}

}  // namespace

class Lanes : public BrokerTest {
 protected:
  Lanes() {
    revision = kProtocolRevision;
    rule.ttl_ms = kNever;
  }

  Rule& rule = config.default_rule;
};

TEST_F(Lanes, AChannelThatIsHeldBackSleepsUntilItsWindowEnds) {
  rule.starts = {.rate_max = 2, .rate_per_ms = 700};
  TestClient& client = connect();
  work(client, "jobs");
  client.send("jobs", {"a", "b", "c"});
  EXPECT_EQ(client.bodies(), (Texts{"a", "b"}));
  EXPECT_EQ(nextDeadline(rig().core()), rig().core().now + 700);
  rig().advance(699);
  EXPECT_EQ(client.bodies(), Texts{});
  rig().advance(1);
  EXPECT_EQ(client.bodies(), Texts{"c"});
}

TEST_F(Lanes, APauseAndAConcurrencySetNoDeadline) {
  rule.lane_starts.concurrency = 1;
  TestClient& client = connect();
  work(client, "jobs");
  client.sendInLane("jobs", {"x"}, {"a", "b"});
  EXPECT_EQ(nextDeadline(rig().core()), kNever);
  client.run({.kind = OpKind::Pause, .name = "jobs"});
  client.settle(0, 1);
  EXPECT_EQ(nextDeadline(rig().core()), kNever);
  EXPECT_EQ(client.bodies(), Texts{"a"});
}

TEST_F(Lanes, ALargeRateIsNeverPassedAndNearlyReached) {
  rule.starts = {.rate_max = 200, .rate_per_ms = 1000};
  TestClient& client = connect();
  work(client, "jobs", 1'000'000);
  std::vector<Millis> starts;
  for (Millis now = 0; now < 2900; now += 2, rig().advance(2)) {
    if (now < 80) client.send("jobs", Texts(5, "job"));
    if (now == 80) client.send("jobs", Texts(1000, "job"));
    const auto count = static_cast<std::uint32_t>(client.bodies().size());
    if (count > 0) client.settle(starts.size(), count);
    starts.insert(starts.end(), count, now);
  }
  for (std::size_t index = 200; index < starts.size(); ++index) {
    ASSERT_GE(starts[index] - starts[index - 200], 1000);
    ASSERT_LE(starts[index] - starts[index - 200], 1010);
  }
  EXPECT_EQ(starts.size(), 600U);
}

TEST_F(Lanes, OnlyWhatNeverReachedTheApplicationIsRefunded) {
  rule.starts = rule.lane_starts = {.rate_max = 3, .rate_per_ms = 1000};
  TestClient& client = connect();
  work(client, "jobs");
  client.sendInLane("jobs", {"x"}, {"a", "b", "c", "d"});
  EXPECT_EQ(client.bodies(), (Texts{"a", "b", "c"}));
  client.settle(0, 1, Outcome::Expired);
  EXPECT_EQ(client.bodies(), Texts{"d"});
  client.settle(1, 1, Outcome::Retry);
  client.unsubscribe(3);
  TestClient& other = connect();
  work(other, "jobs");
  EXPECT_EQ(other.bodies(), Texts{"b"});
  other.run({.kind = OpKind::Purge, .name = "jobs"});
  other.send("jobs", {"e"});
  EXPECT_EQ(other.bodies(), Texts{});
}

TEST_F(Lanes, AJobThatCloseCutsShortIsNotRefunded) {
  rule.starts = rule.lane_starts = {.rate_max = 2, .rate_per_ms = 1000};
  TestClient& client = connect();
  work(client, "jobs");
  client.sendInLane("jobs", {"x"}, {"running", "unseen"});
  EXPECT_EQ(client.bodies(), (Texts{"running", "unseen"}));
  client.unsubscribe(1, true);
  client.unsubscribe(0);
  TestClient& other = connect();
  work(other, "jobs");
  EXPECT_EQ(other.bodies(), Texts{"running"});
}

TEST_F(Lanes, AFullLaneHoldsBackOnlyItsOwnSends) {
  rule.lane_capacity = 1;
  TestClient& client = connect();
  client.sendInLane("jobs", {"x"}, {"x1", "x2"}, {.waits = true});
  client.sendInLane("jobs", {"x", 5}, {"x3"}, {.waits = true});
  client.sendInLane("jobs", {"y"}, {"y1"});
  client.send("jobs", {"plain"});
  EXPECT_EQ(client.refusals(), Codes{});
  client.sendInLane("jobs", {"x"}, {"refused"});
  EXPECT_TRUE(client.take(OpKind::Refused).at(0).bodies.at(0).starts_with("Lane \"x\" of"));
  work(client, "jobs");
  EXPECT_EQ(client.bodies(), (Texts{"x1", "y1", "plain"}));
  client.settle(0, 1);
  EXPECT_EQ(client.bodies(), Texts{"x2"});
  client.settle(3, 1);
  EXPECT_EQ(client.bodies(), Texts{"x3"});
}

TEST_F(Lanes, AGroupMessageIsNotMissedForASendThatItsLaneHasJustLetIn) {
  rule.lane_capacity = 1;
  TestClient& client = connect();
  client.groupAdd("group", "jobs");
  client.sendInLane("jobs", {"x"}, {"x1", "x2"}, {.waits = true});
  work(client, "jobs");
  client.add({.kind = OpKind::Settle, .amount = 1});
  client.groupSend("group", {"news"});
  EXPECT_EQ(client.bodies(), (Texts{"x1", "news", "x2"}));
}

TEST_F(Lanes, ARedriveSkipsAFullLaneAndKeepsLanesAndPriorities) {
  config.rules = {{.match = "jobs", .lane_capacity = 1}};
  TestClient& client = connect();
  client.sendInLane("source", {"x", -3}, {"a", "b"});
  client.sendInLane("source", {"y", 2}, {"c"});
  EXPECT_EQ(client.redrive("source", "jobs"), 2);
  EXPECT_EQ(lanesIn(client.peek("jobs")), (Texts{"a x -3", "c y 2"}));
  EXPECT_EQ(lanesIn(client.peek("source")), Texts{"b x -3"});
}

TEST_F(Lanes, AReplacementDoesNotWaitForAJobThatItBlocks) {
  rule.lane_starts.concurrency = 1;
  TestClient& client = connect();
  work(client, "jobs");
  client.sendInLane("jobs", {"x"}, {"running"}, {.key = "k"});
  client.sendInLane("jobs", {"x"}, {"replacement"}, {.key = "k"}, 1);
  client.sendInLane("other", {"x"}, {"redriven"}, {.key = "k"});
  client.redrive("other", "jobs");
  client.settle(0, 1);
  client.settle(1, 1);
  EXPECT_EQ(client.bodies(), (Texts{"running", "replacement", "redriven"}));
}

TEST_F(Lanes, OnlyAnOlderClientIsServedByCreditThatItGaveAhead) {
  rule.starts.concurrency = 2;
  TestClient& client = connect();
  client.subscribeWithAck("jobs");
  client.run({.kind = OpKind::Credit, .number = 2000});
  client.sendInLane("jobs", {"x", 1}, {"a", "b", "c"});
  EXPECT_EQ(client.take(OpKind::Prefetch).at(0).op.mode(), byteOf(PrefetchLimit::OnDemand));
  EXPECT_EQ(client.bodies(), Texts{});

  revision = kKeyedRunsRevision;
  TestClient& older = connect();
  older.subscribeWithAck("jobs");
  older.run({.kind = OpKind::Pause, .name = "jobs"});
  EXPECT_TRUE(older.take(OpKind::Prefetch).empty());
  const Event delivery = older.take(OpKind::Deliver).at(0);
  EXPECT_EQ(delivery.bodies, (Texts{"a", "b"}));
  // It would take a name for a group's.
  EXPECT_EQ(delivery.name, "");
  EXPECT_EQ(delivery.op.mode(), 0);
}

TEST_F(Lanes, APriorityOutOfRangeIsRefused) {
  TestClient& client = connect();
  for (const int priority : {-11, 11, -10, 10}) client.sendInLane("jobs", {"", priority}, {"a"});
  EXPECT_EQ(client.refusals(), (Codes{Code::InvalidOption, Code::InvalidOption}));
  EXPECT_EQ(lanesIn(client.peek("jobs")), (Texts{"a  -10", "a  10"}));
}

class StoredLanes : public DurableBrokerTest {
 protected:
  StoredLanes() {
    revision = kProtocolRevision;
    wall_clock_ms = 1'800'000'000'000;
  }

  void startWith(StartLimits starts, StartLimits lane_starts, std::uint32_t capacity = UINT32_MAX) {
    Rule rule = *config.default_rule.durable;
    rule.is_durable = false;
    rule.starts = starts;
    rule.lane_starts = lane_starts;
    rule.lane_capacity = capacity;
    config.default_rule = durable(rule);
    start();
  }

  // Sends messages of 4,000 bytes, in runs that go to the lanes in turn, and consumes them after a
  // restart. Returns how often it has read each byte.
  double readsOfBacklog(std::uint32_t lanes, std::uint32_t run) {
    constexpr std::uint32_t kCount = 1536;
    constexpr std::size_t kBytes = 4000;
    config.max_memory_bytes = std::uint64_t{2} * kMiB;
    checks_whole = false;
    start();
    TestClient& client = connect();
    for (std::uint32_t sent = 0; sent < kCount; sent += run) {
      const std::string lane = std::to_string(sent / run % lanes);
      client.add(inLane({.name = "jobs"}, {lane}), numbered(sent, run, kBytes));
      if (sent % 64 == 0) client.exchange();
    }
    EXPECT_EQ(client.refusals(), Codes{});
    start();
    disk.read_bytes = 0;
    EXPECT_EQ(drain("jobs").size(), kCount);
    return static_cast<double>(disk.read_bytes) / (kCount * kBytes);
  }
};

TEST_F(StoredLanes, ASlowCommitDoesNotBringTwoWindowsTogether) {
  startWith({.rate_max = 2, .rate_per_ms = 100}, {});
  TestClient& client = connect();
  client.send("jobs", {"a", "b", "c", "d"});
  holdCommits(true);
  work(client, "jobs");
  rig().advance(250);
  holdCommits(false);
  rig().advance(99);
  EXPECT_EQ(client.bodies(), (Texts{"a", "b"}));
  rig().advance(1);
  EXPECT_EQ(client.bodies(), (Texts{"c", "d"}));
}

TEST_F(StoredLanes, AStartCountsThoughTheBrokerDiesBeforeItsNextCommit) {
  startWith({.rate_max = 1, .rate_per_ms = 1000}, {});
  TestClient& client = connect();
  client.send("jobs", {"a"});
  holdCommits(true);
  work(client, "jobs");
  storage->finishCommit();
  EXPECT_EQ(client.bodies(), Texts{"a"});
  start();
  TestClient& next = connect();
  work(next, "jobs");
  rig().advance(999);
  EXPECT_EQ(next.bodies(), Texts{});
  rig().advance(1);
  EXPECT_EQ(next.bodies(), Texts{"a"});
}

TEST_F(StoredLanes, APauseTakesBackWhatWaitsForACommit) {
  startWith({.rate_max = 1, .rate_per_ms = 1000}, {});
  TestClient& client = connect();
  client.send("jobs", {"a"});
  holdCommits(true);
  work(client, "jobs");
  client.run({.kind = OpKind::Pause, .name = "jobs"});
  EXPECT_TRUE(client.take(OpKind::Result).empty());
  holdCommits(false);
  EXPECT_EQ(client.bodies(), Texts{});
  client.run({.kind = OpKind::Resume, .name = "jobs"});
  EXPECT_EQ(client.bodies(), Texts{"a"});
}

TEST_F(StoredLanes, AReplacementDoesNotBlockAJobThatCameDueWhileItWasStored) {
  startWith({}, {.concurrency = 1});
  TestClient& client = connect();
  work(client, "jobs");
  client.sendInLane("jobs", {"x"}, {"old"}, {.key = "k", .delay_ms = 10});
  holdCommits(true);
  client.sendInLane("jobs", {"x"}, {"new"}, {.key = "k"}, 1);
  rig().advance(10);
  holdCommits(false);
  client.settle(0, 1, Outcome::Retry);
  client.settle(1, 1);
  EXPECT_EQ(client.bodies(), (Texts{"old", "old", "new"}));
}

TEST_F(StoredLanes, ARestartAppliesRulesThatHaveChanged) {
  startWith({}, {});
  TestClient& first = connect();
  first.sendInLane("jobs", {"x"}, {"a", "b", "c", "d"});
  work(first, "jobs", 1);
  first.settle(0, 1, Outcome::Retry, 50);

  startWith({}, {.concurrency = 1, .rate_max = 1, .rate_per_ms = 1000}, 2);
  TestClient& second = connect();
  second.sendInLane("jobs", {"x"}, {"refused"});
  EXPECT_EQ(second.refusals(), Codes{Code::ChannelFull});
  work(second, "jobs");
  EXPECT_EQ(second.bodies(), Texts{});
  rig().advance(50);
  second.settle(0, 1);
  EXPECT_EQ(second.bodies(), Texts{"a"});

  *wall_clock_ms += 100;
  startWith({}, {.rate_max = 2, .rate_per_ms = 1000});
  TestClient& third = connect();
  work(third, "jobs");
  third.settle(0, 1);
  EXPECT_EQ(third.bodies(), Texts{"b"});

  startWith({}, {});
  EXPECT_EQ(drain("jobs"), (Texts{"c", "d"}));
  EXPECT_EQ(rig().core().entries.headerBytes(), 0U);
}

TEST_F(StoredLanes, ASalvageKeepsLanesPrioritiesAndAPause) {
  namespace fs = std::filesystem;
  start();
  TestClient& client = connect();
  client.sendInLane("jobs", {"x"}, {"a"});
  client.sendInLane("jobs", {"y"}, {"b"});
  client.sendInLane("jobs", {"y", -10}, {"c"});
  client.send("jobs", {"d"});
  client.run({.kind = OpKind::Pause, .name = "jobs"});
  stop();
  storage.reset();

  const fs::path root =
      fs::temp_directory_path() / ("headrace-" + std::to_string(std::random_device()()));
  for (const char* folder : {"old", "scratch"}) fs::create_directories(root / folder);
  for (const std::string suffix : {"", kMarkerSuffix}) {
    std::ofstream(root / "old" / (kDatabaseName + suffix), std::ios::binary)
        << disk.contentOf(SimulatedStorage::kPath + suffix);
  }
  EXPECT_EQ(salvage(root / "old", root / "new", root / "scratch").messages, 4U);
  for (const std::string suffix : {"", kLogSuffix, kMarkerSuffix}) {
    std::ostringstream content;
    content << std::ifstream(root / "new" / (kDatabaseName + suffix), std::ios::binary).rdbuf();
    disk.put(SimulatedStorage::kPath + suffix, content.str());
  }
  fs::remove_all(root);

  start();
  EXPECT_EQ(lanesIn(connect().peek("jobs")), (Texts{"a x 0", "b y 0", "c y -10", "d  0"}));
  EXPECT_EQ(drain("jobs"), Texts{});
}

TEST_F(StoredLanes, ABacklogOfInterleavedLanesIsReadOnce) { EXPECT_LT(readsOfBacklog(64, 1), 2); }

TEST_F(StoredLanes, ABacklogOfLanesThatWereSentOneAfterAnotherIsReadOnce) {
  EXPECT_LT(readsOfBacklog(8, 192), 2);
}

// A block has 16 of these messages.
TEST_F(StoredLanes, WithMoreLanesThanTheCacheHasBlocksAMessageCostsAboutOneRead) {
  EXPECT_LT(readsOfBacklog(48, 32), 20);
}

}  // namespace headrace::test
