// Delays, backoff, keys, failures, peek and redrive, in memory.
#include <set>

#include "test/support/client.h"

namespace headrace::test {

class Jobs : public BrokerTest {
 protected:
  Jobs() { config.rules = {{.match = "jobs", .max_deliveries = 2, .dead_letter = "dead"}}; }

  // Makes dead letters of them, in a channel that is otherwise empty.
  void failFinally(std::string_view channel, const Texts& bodies) {
    TestClient& worker = connect();
    worker.send(channel, bodies);
    worker.subscribeWithAck(channel);
    worker.settle(0, static_cast<std::uint32_t>(bodies.size()), Outcome::Final);
    worker.unsubscribe(bodies.size());
  }

  // The one failure that a reader of the dead letters is told of.
  Event onlyFailure(FailureReason reason, std::uint32_t deliveries) {
    TestClient& reader = connect();
    reader.subscribe("dead");
    const std::vector<Event> failures = reader.take(OpKind::Failure);
    EXPECT_EQ(failures.size(), 1U);
    EXPECT_EQ(failures.at(0).name, "jobs");
    EXPECT_EQ(failures.at(0).op.mode(), byteOf(reason));
    EXPECT_EQ(failures.at(0).op.amount(), deliveries);
    return failures.at(0);
  }

  static void nack(TestClient& worker, std::uint64_t number, Outcome outcome,
                   const std::string& error) {
    worker.run({.kind = OpKind::Settle, .mode = byteOf(outcome), .amount = 1, .number = number},
               {error});
  }
};

TEST_F(Jobs, BackoffDoublesUpToItsLimitAndWaitsAtLeastHalf) {
  config.rules = {
      {.match = "jobs", .max_deliveries = 80, .backoff_first_ms = 10, .backoff_max_ms = 50}};
  TestClient& worker = connect();
  worker.subscribeWithAck("jobs");
  worker.send("jobs", {"a"});
  std::set<Millis> waits;
  Millis full_ms = 10;
  for (std::uint64_t attempt = 0; attempt < 70; ++attempt) {
    ASSERT_EQ(worker.bodies(), Texts{"a"});
    worker.settle(attempt, 1, Outcome::Retry);
    const Millis wait_ms = rig().core().timers.nextDue() - rig().core().now;
    EXPECT_GE(2 * wait_ms, full_ms);
    EXPECT_LE(wait_ms, full_ms);
    rig().advance(wait_ms - 1);
    EXPECT_EQ(worker.bodies(), Texts{});
    rig().advance(1);
    waits.insert(wait_ms);
    full_ms = std::min<Millis>(2 * full_ms, 50);
  }
  EXPECT_GT(waits.size(), 10U);
}

TEST_F(Jobs, AnExplicitDelayOfZeroSkipsTheBackoff) {
  config.rules = {{.match = "jobs", .backoff_first_ms = 1000, .backoff_max_ms = 1000}};
  TestClient& worker = connect();
  worker.subscribeWithAck("jobs");
  worker.send("jobs", {"a"});
  worker.run({.kind = OpKind::Settle, .mode = byteOf(Outcome::Retry), .amount = 1, .extra = 1});
  EXPECT_EQ(worker.bodies(), (Texts{"a", "a"}));
}

TEST_F(Jobs, ADelayedMessageJoinsTheEndOfTheQueueWhenItIsDue) {
  TestClient& client = connect();
  client.sendJob("jobs", "late", {.delay_ms = 20});
  client.sendJob("jobs", "soon", {.delay_ms = 10});
  client.send("jobs", {"first"});
  rig().advance(20);
  client.send("jobs", {"last"});
  EXPECT_EQ(contentsOf("jobs"), (Texts{"first", "soon", "late", "last"}));
}

TEST_F(Jobs, MessagesThatAreDueTogetherKeepTheirOrder) {
  TestClient& client = connect();
  Texts sent;
  for (int index = 0; index < 300; ++index)
    client.sendJob("jobs", sent.emplace_back(std::to_string(index)), {.delay_ms = 10});
  rig().advance(10);
  EXPECT_EQ(contentsOf("jobs"), sent);
}

TEST_F(Jobs, ADelayedMessageTakesRoomAndItsTtlStartsWhenItIsDue) {
  config.rules = {{.match = "jobs", .capacity = 1}};
  constexpr Millis kMonthsMs = Millis{90} * 86'400'000;
  TestClient& client = connect();
  client.sendJob("jobs", "a", {.delay_ms = kMonthsMs, .ttl_ms = 100});
  client.send("jobs", {"b"});
  EXPECT_EQ(client.refusals(), Codes{Code::ChannelFull});
  rig().advance(kMonthsMs + 99);
  EXPECT_EQ(counters().queued, 1U);
  EXPECT_EQ(counters().delayed, 0U);
  rig().advance(1);
  EXPECT_EQ(counters().expired, 1U);
}

TEST_F(Jobs, AKeyLastsForItsWindowOnItsOwnChannel) {
  config.default_rule.dedupe_ms = 100;
  TestClient& client = connect();
  client.subscribe("mail");
  client.sendJob("mail", "a", {.key = "k"});
  client.settle(0, 1);
  rig().advance(99);
  client.sendJob("mail", "b", {.key = "k"});
  client.sendJob("other", "c", {.key = "k"});
  EXPECT_EQ(client.take(OpKind::Result).size(), 1U);
  rig().advance(1);
  client.sendJob("mail", "d", {.key = "k"});
  EXPECT_EQ(client.bodies(), (Texts{"a", "d"}));
  EXPECT_EQ(counters().duplicates, 1U);
}

TEST_F(Jobs, AKeyLastsWhileItsMessageIsUnfinished) {
  config.rules[0].dedupe_ms = 0;
  TestClient& client = connect();
  client.subscribeWithAck("jobs");
  client.sendJob("jobs", "a", {.key = "k", .delay_ms = 5});
  client.sendJob("jobs", "while delayed", {.key = "k"});
  rig().advance(5);
  client.settle(0, 1, Outcome::Retry);
  client.sendJob("jobs", "while in flight", {.key = "k"});
  client.settle(1, 1, Outcome::Retry);
  client.sendJob("jobs", "b", {.key = "k"});
  EXPECT_EQ(client.bodies(), (Texts{"a", "a", "b"}));
}

TEST_F(Jobs, OfTwoBlockedSendsWithOneKeyOnlyTheFirstIsQueued) {
  config.rules[0].capacity = 1;
  TestClient& client = connect();
  client.send("jobs", {"a"});
  client.sendJob("jobs", "refused", {.key = "k"});
  client.sendJob("jobs", "b", {.key = "k", .waits = true});
  client.sendJob("jobs", "c", {.key = "k", .waits = true});
  client.subscribe("jobs");
  client.settle(0, 1);
  client.settle(1, 1);
  EXPECT_EQ(client.bodies(), (Texts{"a", "b"}));
  EXPECT_EQ(client.take(OpKind::Result).size(), 1U);
  EXPECT_EQ(counters().waiting, 0U);
}

TEST_F(Jobs, KeysCountAgainstTheMemoryLimitUntilTheyEnd) {
  config.max_memory_bytes = std::uint64_t{160} * kKiB;
  config.default_rule.dedupe_ms = 100;
  TestClient& client = connect();
  client.subscribe("mail");
  for (std::uint64_t sent = 0; counters().refused == 0; ++sent) {
    ASSERT_LT(sent, 500U);
    client.sendJob("mail", "a", {.key = std::string(200, 'k') + std::to_string(sent)});
    if (counters().refused == 0) client.settle(sent, 1);
  }
  EXPECT_EQ(client.refusals(), Codes{Code::BrokerFull});
  rig().advance(100);
  client.sendJob("mail", "a", {.key = "k"});
  EXPECT_EQ(client.refusals(), Codes{});
}

TEST_F(Jobs, ADeadLetterTellsTheLastErrorCutShort) {
  rig().core().wall_offset = 5000;
  TestClient& worker = connect();
  worker.subscribeWithAck("jobs");
  worker.send("jobs", {"a"});
  nack(worker, 0, Outcome::Retry, "first");
  nack(worker, 1, Outcome::Retry, std::string(2000, 'e'));
  const Event failure = onlyFailure(FailureReason::Attempts, 2);
  EXPECT_EQ(failure.bodies, Texts{std::string(kMaxErrorBytes, 'e')});
  EXPECT_EQ(failure.number(), std::uint64_t{Rig::kStart + 5000});
}

TEST_F(Jobs, AFinalFailureHasNoMoreAttempts) {
  TestClient& worker = connect();
  worker.subscribeWithAck("jobs");
  worker.send("jobs", {"a"});
  nack(worker, 0, Outcome::Final, "no such user");
  EXPECT_EQ(onlyFailure(FailureReason::Final, 1).bodies, Texts{"no such user"});
}

TEST_F(Jobs, AnUnreadableMessageIsADeadLetter) {
  TestClient& worker = connect();
  worker.subscribeWithAck("jobs");
  worker.send("jobs", {"a"});
  worker.settle(0, 1, Outcome::Unreadable);
  onlyFailure(FailureReason::Unreadable, 1);
}

TEST_F(Jobs, OnlyAMessageThatHasFailedExpiresIntoTheDeadLetters) {
  TestClient& worker = connect();
  worker.send("jobs", {"failed", "untried"}, 100);
  worker.run({.kind = OpKind::Subscribe, .mode = 1, .name = "jobs", .number = 1});
  nack(worker, 0, Outcome::Retry, "thrown");
  rig().advance(100);
  EXPECT_EQ(onlyFailure(FailureReason::Expired, 1).bodies, Texts{"thrown"});
  EXPECT_EQ(counters().expired, 1U);
}

TEST_F(Jobs, ADeadLetterExpiresOnlyByARuleOfItsOwnChannel) {
  config.rules = {{.match = "jobs", .dead_letter = "dead"},
                  {.match = "mail*", .ttl_ms = 50, .dead_letter = "mail.dead", .sets_ttl = true},
                  {.match = "logs", .dead_letter = "brief"},
                  {.match = "brief", .ttl_ms = 50, .sets_ttl = true}};
  for (const char* channel : {"jobs", "mail", "logs"}) failFinally(channel, {channel});
  rig().advance(1'000'000);
  EXPECT_EQ(contentsOf("dead"), Texts{"jobs"});
  EXPECT_EQ(contentsOf("mail.dead"), Texts{"mail"});
  EXPECT_EQ(contentsOf("brief"), Texts{});
}

TEST_F(Jobs, AClientOfTheFirstRevisionGetsADeadLetterAndNoOtherOp) {
  failFinally("jobs", {"a"});
  revision = 0;
  TestClient& reader = connect();
  reader.subscribe("dead");
  EXPECT_EQ(reader.bodies(), Texts{"a"});
  EXPECT_TRUE(reader.events.empty());
}

TEST_F(Jobs, PeekPagesThroughEveryStateOldestFirstAndTakesNothing) {
  TestClient& client = connect();
  client.send("jobs", {"a", "b", "c"});
  client.sendJob("jobs", "d", {.delay_ms = 50});
  client.send("jobs", {"e"});
  client.run({.kind = OpKind::Subscribe, .mode = 1, .name = "jobs", .number = 2});
  client.settle(0, 1, Outcome::Retry, 50);
  using enum wire::MessageState;
  for (const std::uint32_t limit : {1U, 2U, 5U}) {
    Texts bodies;
    std::vector<wire::MessageState> states;
    std::uint64_t cursor = 0;
    do {
      const wire::Report& page = client.peek("jobs", limit, cursor);
      EXPECT_LE(page.messages()->size(), limit);
      for (const wire::MessageRow* row : *page.messages()) {
        bodies.emplace_back(textOf(row->body()));
        states.push_back(row->state());
      }
      cursor = static_cast<std::uint64_t>(page.number());
    } while (cursor != 0);
    EXPECT_EQ(bodies, (Texts{"a", "b", "c", "d", "e"}));
    EXPECT_EQ(states, (std::vector{Delayed, InFlight, Queued, Delayed, Queued}));
  }
}

TEST_F(Jobs, RedriveReturnsEachMessageAfreshToWhereItFailed) {
  config.rules.push_back({.match = "mail", .dead_letter = "dead"});
  failFinally("jobs", {"a", "b"});
  failFinally("mail", {"c"});
  TestClient& client = connect();
  client.send("dead", {"never failed"});
  EXPECT_EQ(client.redrive("dead", "", 1), 1);
  EXPECT_EQ(client.redrive("dead"), 2);
  const wire::MessageRow& row = *client.peek("mail").messages()->Get(0);
  EXPECT_EQ(row.deliveries(), 0U);
  EXPECT_EQ(row.failure(), nullptr);
  EXPECT_EQ(contentsOf("jobs"), (Texts{"a", "b"}));
  EXPECT_EQ(contentsOf("dead"), Texts{"never failed"});
}

TEST_F(Jobs, RedriveStopsAtAFullTargetEvenIfThatDropsItsOldest) {
  config.rules.push_back({.match = "small", .capacity = 2, .drop_oldest = true});
  failFinally("jobs", {"a", "b", "c"});
  EXPECT_EQ(connect().redrive("dead", "small"), 2);
  EXPECT_EQ(contentsOf("small"), (Texts{"a", "b"}));
  EXPECT_EQ(contentsOf("dead"), Texts{"c"});
}

TEST_F(Jobs, ALongRedriveGoesInSlicesAndLeavesWhatComesLater) {
  TestClient& client = connect();
  TestClient& other = connect();
  Texts sent;
  // Messages with different TTLs do not share a span.
  for (int index = 0; index < 600; ++index) {
    client.add({.kind = OpKind::Send, .name = "dead", .ms = 1000 + index},
               {sent.emplace_back(std::to_string(index))});
  }
  client.add({.kind = OpKind::Redrive, .name = "dead", .other = "jobs"});
  client.inject(client.seal());
  EXPECT_LT(rig().core().channels.find("jobs")->count, 600U);
  other.send("dead", {"later"});
  EXPECT_EQ(client.report().number(), 600);
  EXPECT_EQ(contentsOf("jobs"), sent);
  EXPECT_EQ(contentsOf("dead"), Texts{"later"});
}

TEST_F(Jobs, FailuresWithErrorsOfTheirOwnStayWithinTheMemoryLimit) {
  constexpr std::uint32_t kJobs = 20'000;
  config.max_memory_bytes = kMiB;
  config.rules = {{.match = "jobs", .backoff_first_ms = 10'000, .backoff_max_ms = 10'000}};
  TestClient& worker = connect();
  worker.send("jobs", Texts(kJobs, "j"));
  worker.run({.kind = OpKind::Subscribe, .mode = 1, .name = "jobs", .number = kJobs});
  for (std::uint64_t number = 0; number < kJobs; ++number) {
    worker.add(
        {.kind = OpKind::Settle, .mode = byteOf(Outcome::Retry), .amount = 1, .number = number},
        {std::to_string(number) + std::string(1000, 'e')});
    if (number % 100 != 99) continue;
    worker.exchange();
    rig().advance(1);
  }
  EXPECT_EQ(counters().delayed, kJobs);
  EXPECT_LT(counters().memory_bytes, config.max_memory_bytes);
  rig().advance(4799);
  EXPECT_EQ(counters().delayed, kJobs);
  rig().advance(5201);
  EXPECT_EQ(counters().delayed, 0U);
}

TEST_F(Jobs, MessagesWithOneDelayKeepTheirOrderAcrossChunks) {
  TestClient& client = connect();
  Texts sent;
  for (int index = 0; index < 40; ++index) {
    client.sendJob("jobs", sent.emplace_back(std::to_string(index) + std::string(10, '.')),
                   {.delay_ms = 100});
    if (index % 3 == 0) rig().advance(1);
  }
  for (int ms = 0; ms < 100; ++ms) rig().advance(1);
  EXPECT_EQ(contentsOf("jobs"), sent);
}

}  // namespace headrace::test
