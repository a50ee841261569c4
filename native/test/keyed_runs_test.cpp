#include <gtest/gtest.h>

#include <random>
#include <set>

#include "core/containers/hash_index.h"
#include "test/support/durable_broker.h"

namespace headrace::test {
namespace {

using Ranges = std::vector<std::pair<std::uint32_t, std::uint32_t>>;

class KeyedRuns : public DurableBrokerTest {
 protected:
  static constexpr Millis kDedupeMs = 120'000;

  KeyedRuns() { revision = kProtocolRevision; }

  static std::string keyOf(std::uint32_t number) { return "order:" + std::to_string(number); }
  static Texts keysFrom(std::uint32_t first, std::uint32_t count) {
    Texts keys;
    while (keys.size() < count) keys.push_back(keyOf(first++));
    return keys;
  }

  // In runs of a hundred, each a millisecond after the last.
  void fill(TestClient& client, std::uint32_t count, std::size_t size) {
    for (std::uint32_t sent = 0; sent < count; sent += 100) {
      client.sendKeyed("jobs", numbered(sent, 100, size), keysFrom(sent, 100));
      rig().advance(1);
    }
  }

  // The bodies are then on the disk alone.
  void startWithColdJobs() {
    checks_whole = false;
    start();
    connect().sendKeyed("jobs", numbered(0, 3000), keysFrom(0, 3000));
    stop();
    start();
  }

  static Ranges rangesOf(const std::vector<Event>& answers) {
    Ranges ranges;
    for (const Event& answer : answers) ranges.emplace_back(answer.op.amount(), answer.op.extra());
    return ranges;
  }

  static Texts keysDeliveredTo(TestClient& worker) {
    Texts keys;
    for (const Event& event : worker.take(OpKind::Deliver))
      keys.insert(keys.end(), event.keys.begin(), event.keys.end());
    return keys;
  }

  static const wire::Report& get(TestClient& client, std::string_view channel, std::string key) {
    client.run({.kind = OpKind::Peek, .name = channel, .amount = 100}, {}, {.key = std::move(key)});
    return client.report();
  }
};

TEST_F(KeyedRuns, DuplicatesWithinARunAndOfEarlierOnesAreNamed) {
  start();
  TestClient& client = connect();
  client.sendKeyed("jobs", {"1", "2"}, {"a", "b"});
  client.sendKeyed("jobs", {"3", "4", "5", "6", "7", "8"}, {"c", "a", "b", "d", "d", "e"});
  EXPECT_EQ(rangesOf(client.take(OpKind::Duplicates)), (Ranges{{1, 2}, {4, 1}}));
  EXPECT_EQ(drain("jobs"), (Texts{"1", "2", "3", "6", "8"}));
}

TEST_F(KeyedRuns, AFullChannelRefusesAllButTheDuplicates) {
  config.default_rule = durable({.capacity = 2});
  start();
  TestClient& client = connect();
  client.sendKeyed("jobs", {"1", "2", "3", "4", "5"}, {"a", "b", "c", "a", "d"});
  EXPECT_EQ(rangesOf(client.take(OpKind::Refused)), (Ranges{{2, 1}, {4, 1}}));
  EXPECT_EQ(rangesOf(client.take(OpKind::Duplicates)), (Ranges{{3, 1}}));
}

TEST_F(KeyedRuns, ARunThatWaitsForRoomKeepsEachKeyWithItsMessage) {
  config.default_rule = durable({.capacity = 2});
  start();
  connect().sendKeyed("jobs", numbered(0, 5), keysFrom(0, 5), {.waits = true});
  TestClient& worker = connect();
  worker.subscribe("jobs");
  for (std::uint32_t number = 0; number < 5; ++number) worker.settle(number, 1);
  EXPECT_EQ(keysDeliveredTo(worker), keysFrom(0, 5));
}

TEST_F(KeyedRuns, ADuplicateThatWaitsBehindAnotherMessageStaysOne) {
  config.default_rule = durable({.capacity = 1, .dedupe_ms = 0});
  start();
  TestClient& client = connect();
  client.sendKeyed("jobs", {"1"}, {"a"});
  client.sendKeyed("jobs", {"2", "3", "4"}, {"b", "a", "c"}, {.waits = true});
  EXPECT_EQ(drain("jobs"), (Texts{"1", "2", "4"}));
  EXPECT_EQ(rangesOf(client.take(OpKind::Duplicates)), (Ranges{{1, 1}}));
}

TEST_F(KeyedRuns, ARepeatWithinARunThatWaitsIsOneOnlyIfTheFirstIsStored) {
  config.default_rule = durable({.capacity = 1, .dedupe_ms = 0});
  start();
  TestClient& client = connect();
  client.sendKeyed("jobs", {"1", "2", "3"}, {"a", "b", "a"}, {.waits = true});
  EXPECT_EQ(drain("jobs"), (Texts{"1", "2"}));
  EXPECT_EQ(rangesOf(client.take(OpKind::Duplicates)), (Ranges{{2, 1}}));

  disk.capacity = disk.usedBytes();
  client.sendKeyed("jobs", {std::string(4 * kMiB, '4'), "5", "6"}, {"c", "d", "c"},
                   {.waits = true});
  EXPECT_EQ(rangesOf(client.take(OpKind::Duplicates)), Ranges{});
  EXPECT_EQ(client.refusals().front(), Code::BrokerFull);
  disk.capacity = UINT64_MAX;
}

TEST_F(KeyedRuns, AReplacementKeepsThePlaceOfAJobBehindOneThatWasGivenBack) {
  start();
  TestClient& client = connect();
  client.sendKeyed("jobs", {"x"}, {"x"});
  client.subscribe("jobs");
  client.unsubscribe(0);
  client.sendKeyed("jobs", {"a", "b"}, {"a", "b"});
  client.replace("jobs", "new", {.key = "a"}, 1);
  EXPECT_EQ(drain("jobs"), (Texts{"x", "new", "b"}));
}

TEST_F(KeyedRuns, KeysThatDoNotMatchTheMessagesEndTheLink) {
  start();
  for (const Texts& keys :
       {Texts{"a", "b"}, {"a", "b", "c", "d"}, {"a", "", "c"}, {"", "b", "c"}}) {
    TestClient& client = connect();
    client.sendKeyed("jobs", {"1", "2", "3"}, keys);
    EXPECT_EQ(client.goodbye, Code::ProtocolMismatch);
  }
  EXPECT_EQ(counters().accepted, 0U);
}

TEST_F(KeyedRuns, AWorkerOfTheRevisionBeforeGetsEachKeyInAnOpOfItsOwn) {
  start();
  connect().sendKeyed("jobs", numbered(0, 3), keysFrom(0, 3));
  revision = kJobControlRevision;
  TestClient& worker = connect();
  worker.subscribe("jobs");
  const std::vector<Event> events = worker.take(OpKind::Deliver);
  ASSERT_EQ(events.size(), 3U);
  for (std::uint32_t number = 0; number < 3; ++number) {
    EXPECT_EQ(events[number].other, keyOf(number));
    EXPECT_EQ(events[number].bodies, numbered(number, 1));
    EXPECT_EQ(events[number].number(), number);
  }
}

TEST_F(KeyedRuns, AJobOnTheDiskIsRemovedOrReplacedWithoutARead) {
  startWithColdJobs();
  TestClient& client = connect();
  holds_loads = true;
  EXPECT_EQ(client.remove("jobs", {.key = keyOf(2010)}), 1);
  client.replace("jobs", "new", {.key = keyOf(2020)}, 1);
  EXPECT_EQ(client.take(OpKind::Result).size(), 1U);
  holds_loads = false;
  EXPECT_EQ(bodiesOf(get(client, "jobs", keyOf(2030))), numbered(2030, 1));
  start();
  Texts rest = numbered(0, 3000);
  rest[2020] = "new";
  rest.erase(rest.begin() + 2010);
  EXPECT_EQ(drain("jobs"), rest);
}

TEST_F(KeyedRuns, DamageLeavesEveryOtherMessageWithItsKey) {
  startWithColdJobs();
  stop();
  for (const char* text : {"job 2010 ", "job 2013 "}) damage(text);
  start();
  connect().run({.kind = OpKind::Peek, .name = "jobs", .amount = 1}, {}, {.key = keyOf(2010)});
  start();
  TestClient& client = connect();
  for (const std::uint32_t number : {2009, 2011, 2012, 2014})
    EXPECT_EQ(bodiesOf(get(client, "jobs", keyOf(number))), numbered(number, 1));
  for (const std::uint32_t number : {2010, 2013})
    EXPECT_EQ(bodiesOf(get(client, "jobs.failed", keyOf(number))), Texts{""});
}

TEST_F(KeyedRuns, AQueuedJobAndAFinishedKeyTakeLittleMemory) {
  constexpr std::uint32_t kJobs = 4000;
  start();
  TestClient& client = connect();
  const std::uint64_t before = counters().memory_bytes;
  fill(client, kJobs, 64);
  EXPECT_LT(counters().memory_bytes - before, 160 * kJobs);
  EXPECT_EQ(drain("jobs").size(), kJobs);
  idle();
  EXPECT_LT(counters().memory_bytes - before, 48 * kJobs);

  start();
  fill(connect(), kJobs, 64);
  EXPECT_EQ(counters().duplicates, kJobs);
  rig().advance(kDedupeMs);
  EXPECT_EQ(rig().core().keys.pages().size(), 0U);
}

TEST_F(KeyedRuns, JobsThatAreSentOneAtATimeJoinIntoRuns) {
  start();
  TestClient& client = connect();
  for (std::uint32_t number = 0; number < 256; ++number) {
    client.sendJob("jobs", "job", {.key = keyOf(number)});
    rig().advance(1);
  }
  EXPECT_LE(rig().core().channels.find("jobs")->queue.size(), 6U);
}

TEST_F(KeyedRuns, AFewJobsThatStayDoNotKeepTheKeysAroundThem) {
  start();
  TestClient& client = connect();
  for (std::uint32_t number = 0; number < 1280; number += 64) {
    client.sendJob("jobs", "job", {.key = keyOf(number), .delay_ms = 1'000'000});
    client.sendKeyed("jobs", numbered(0, 63, 10), keysFrom(number + 1, 63));
  }
  EXPECT_EQ(drain("jobs").size(), 1260U);
  rig().advance(kDedupeMs);
  idle();
  EXPECT_LT(rig().core().entries.keyBytes(), 20 * 64U);
  start();
  EXPECT_EQ(bodiesOf(get(connect(), "jobs", keyOf(640))), Texts{"job"});
}

TEST_F(KeyedRuns, AFullDiskTakesTheKeysOfAllThatBecomeDeadLetters) {
  start();
  TestClient& client = connect();
  Texts keys = keysFrom(0, 8000);
  for (std::string& key : keys) key.resize(255, '.');
  client.sendKeyed("jobs", numbered(0, 8000, 16), keys);
  disk.capacity = disk.usedBytes();
  client.subscribeWithAck("jobs");
  for (std::uint32_t failed = 0; failed < keys.size(); failed += 1000) {
    client.settle(failed, 1000, Outcome::Final);
    client.run({.kind = OpKind::Credit, .number = failed + 2000});
  }
  start();
  EXPECT_EQ(bodiesOf(get(connect(), "jobs.failed", keys.back())), numbered(7999, 1, 16));
  disk.capacity = UINT64_MAX;
}

TEST(HashIndex, AgreesWithASetThroughGrowthCollisionsAndRemovals) {
  Counters counters;
  HashIndex index(counters);
  std::set<std::uint64_t> held;
  std::mt19937_64 random(1);
  // Few shards and few tags, so that searches are long and wrap around.
  const auto hash_of = [](std::uint64_t value) { return ~(value % 61 << 56U | value % 3); };
  for (int step = 0; step < 20'000; ++step) {
    const std::uint64_t value = random() % 600;
    const auto found =
        index.find(hash_of(value), [&](std::uint64_t other) { return other == value; });
    ASSERT_EQ(found.has_value(), held.contains(value));
    if (step / 2500 % 2 == 1) {
      index.erase(hash_of(value), value);
      held.erase(value);
    } else if (held.insert(value).second) {
      index.insert(hash_of(value), value);
    }
  }
  for (const std::uint64_t value : held) index.erase(hash_of(value), value);
  EXPECT_EQ(counters.memory_bytes, 0U);
}

}  // namespace
}  // namespace headrace::test
