#include "test/support/client.h"

namespace headrace::test {

using Acknowledgements = BrokerTest;

TEST_F(Acknowledgements, OnlyTheRefusedMessageComesAgain) {
  TestClient& worker = connect();
  worker.subscribeWithAck("jobs");
  worker.send("jobs", {"a", "b", "c"});
  worker.bodies();
  worker.settle(1, 1, Outcome::Retry);
  worker.settle(0, 3);
  const Event again = worker.take(OpKind::Deliver).at(0);
  EXPECT_EQ(again.bodies, Texts{"b"});
  EXPECT_EQ(again.op.amount(), 2U);
  EXPECT_EQ(counters().consumed, 2U);
}

TEST_F(Acknowledgements, ADelayedMessageHoldsUpNoOther) {
  TestClient& worker = connect();
  worker.subscribeWithAck("jobs");
  worker.send("jobs", {"a"});
  worker.settle(0, 1, Outcome::Retry, 100);
  rig().advance(99);
  worker.send("jobs", {"b"});
  EXPECT_EQ(worker.bodies(), (Texts{"a", "b"}));
  rig().advance(1);
  EXPECT_EQ(worker.bodies(), Texts{"a"});
}

TEST_F(Acknowledgements, TheLastFailureMakesADeadLetterOrADrop) {
  config.rules = {{.match = "jobs", .max_deliveries = 2, .dead_letter = "dead"},
                  {.match = "dead", .capacity = 1}};
  TestClient& worker = connect();
  worker.subscribeWithAck("jobs");
  worker.send("jobs", {"a", "b"});
  worker.settle(0, 2, Outcome::Retry);
  worker.settle(2, 2, Outcome::Retry);
  EXPECT_EQ(worker.bodies(), (Texts{"a", "b", "a", "b"}));
  EXPECT_EQ(contentsOf("dead"), Texts{"a"});
  EXPECT_EQ(counters().dead_lettered, 1U);
  EXPECT_EQ(counters().dropped, 1U);
}

TEST_F(Acknowledgements, ATimeoutRedeliversWhatWasNotExtended) {
  TestClient& worker = connect();
  worker.subscribeWithAck("jobs", 100);
  worker.send("jobs", {"long", "stuck"});
  worker.bodies();
  worker.settle(0, 1, Outcome::Extend, 150);
  rig().advance(100);
  EXPECT_EQ(worker.bodies(), Texts{"stuck"});
  rig().advance(50);
  EXPECT_EQ(worker.bodies(), Texts{"long"});
}

TEST_F(Acknowledgements, ADeadWorkersMessagesReturnOnlyIfItAcknowledges) {
  TestClient& careful = connect();
  TestClient& careless = connect();
  careful.subscribeWithAck("jobs");
  careless.subscribe("jobs");
  careful.send("jobs", {"a", "b"});
  lose(careless);
  lose(careful);
  EXPECT_EQ(contentsOf("jobs"), Texts{"a"});
  EXPECT_EQ(counters().dropped, 1U);
}

TEST_F(Acknowledgements, AMessageThatKillsItsWorkerTakesNoOtherToTheDeadLetters) {
  config.rules = {{.match = "jobs", .max_deliveries = 2, .dead_letter = "dead"}};
  connect().send("jobs", {"poison", "innocent"});
  for (const Texts& expected : {Texts{"poison", "innocent"}, Texts{"poison"}}) {
    TestClient& worker = connect();
    worker.subscribeWithAck("jobs");
    EXPECT_EQ(worker.bodies(), expected);
    lose(worker);
  }
  EXPECT_EQ(contentsOf("dead"), Texts{"poison"});
  EXPECT_EQ(contentsOf("jobs"), Texts{"innocent"});
}

TEST_F(Acknowledgements, UnsubscribingDoesNotMarkAMessageAsOneThatKillsWorkers) {
  config.rules = {{.match = "jobs", .max_deliveries = 2}};
  TestClient& worker = connect();
  worker.subscribeWithAck("jobs");
  worker.send("jobs", {"a", "b"});
  worker.unsubscribe(1);
  EXPECT_EQ(contentsOf("jobs"), (Texts{"a", "b"}));
}

TEST_F(Acknowledgements, ALingeringSubscriptionEndsWithItsLastSettlement) {
  TestClient& worker = connect();
  worker.subscribeWithAck("jobs");
  worker.send("jobs", {"running", "unseen"});
  worker.unsubscribe(1, true);
  EXPECT_EQ(counters().subscriptions, 1U);
  worker.settle(0, 1);
  EXPECT_EQ(counters().subscriptions, 0U);
  EXPECT_EQ(contentsOf("jobs"), Texts{"unseen"});
}

}  // namespace headrace::test
