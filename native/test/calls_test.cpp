#include "test/support/client.h"

namespace headrace::test {

class Calls : public BrokerTest {
 protected:
  void respond(std::uint64_t credit) {
    responder.run({.kind = OpKind::Respond, .name = "add", .number = credit});
  }
  void call(CallId id, const std::string& body, Millis timeout_ms = 0) {
    caller.run({.kind = OpKind::Request, .name = "add", .id = id, .ms = timeout_ms}, {body});
  }
  void answer(std::uint64_t number, const Texts& body, ReplyMode mode = ReplyMode::Last) {
    responder.run({.kind = OpKind::Reply, .mode = byteOf(mode), .number = number}, body);
  }

  TestClient& caller = connect();
  TestClient& responder = connect();
};

TEST_F(Calls, ARequestThatNobodyAwaitsGivesUpItsRoomAtOnce) {
  TestClient& responder = connect();
  TestClient& busy = connect();
  TestClient& caller = connect();
  busy.run({.kind = OpKind::Respond, .name = "work"});
  responder.run({.kind = OpKind::Respond, .name = "work", .number = 1});
  for (CallId id = 1; id <= 4; ++id)
    caller.run({.kind = OpKind::Request, .name = "work", .id = id}, {"x"});
  caller.run({.kind = OpKind::CancelCall, .id = 3});
  EXPECT_EQ(counters().queued, 2U);
  caller.run({.kind = OpKind::CancelCall, .id = 1});
  responder.unsubscribe(0);
  EXPECT_EQ(counters().queued, 2U);
  caller.disconnect();
  EXPECT_EQ(counters().dropped, 4U);
}

TEST_F(Calls, NobodyListeningIsToldAtOnce) {
  call(1, "a");
  EXPECT_EQ(caller.refusals(OpKind::CallFailed), Codes{Code::NoResponder});
}

TEST_F(Calls, RepliesMayComeOutOfOrder) {
  respond(2);
  call(7, "a");
  call(8, "b");
  EXPECT_EQ(responder.bodies(), (Texts{"a", "b"}));
  answer(1, {"B"});
  answer(0, {"A"});
  const std::vector<Event> replies = caller.take(OpKind::Reply);
  EXPECT_EQ(replies.at(0).op.id(), 8U);
  EXPECT_EQ(replies.at(0).bodies, Texts{"B"});
  EXPECT_EQ(replies.at(1).op.id(), 7U);
}

TEST_F(Calls, ALateReplyDoesNotReachANewCallWithTheSameId) {
  respond(2);
  call(1, "old");
  caller.run({.kind = OpKind::CancelCall, .id = 1});
  EXPECT_EQ(responder.take(OpKind::CancelCall).size(), 1U);
  call(1, "new");
  answer(0, {"late"});
  answer(1, {"right"});
  EXPECT_EQ(caller.bodies(OpKind::Reply), Texts{"right"});
  EXPECT_EQ(counters().replies_dropped, 1U);
}

TEST_F(Calls, EveryUnansweredCallFailsWithItsCause) {
  respond(1);
  call(1, "running");
  call(2, "impatient", 100);
  call(3, "queued");
  rig().advance(100);
  lose(responder);
  EXPECT_EQ(caller.refusals(OpKind::CallFailed),
            (Codes{Code::Timeout, Code::OutcomeUnknown, Code::NoResponder}));
}

TEST_F(Calls, AStreamsDemandReachesAResponderWhoComesLater) {
  respond(0);
  call(1, "query");
  caller.run({.kind = OpKind::Pull, .id = 1, .amount = 2});
  responder.run({.kind = OpKind::Credit, .number = 1});
  EXPECT_EQ(responder.take(OpKind::Pull).at(0).op.amount(), 2U);
  answer(0, {"a"}, ReplyMode::Part);
  answer(0, {"b"}, ReplyMode::Part);
  answer(0, {}, ReplyMode::End);
  EXPECT_EQ(caller.bodies(OpKind::Reply), (Texts{"a", "b"}));
  EXPECT_EQ(counters().consumed, 1U);
}

}  // namespace headrace::test
