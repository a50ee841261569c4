#include "test/support/client.h"

namespace headrace::test {

using Links = BrokerTest;

TEST_F(Links, AResumedLinkLosesAndRepeatsNothing) {
  TestClient& client = connect();
  const std::uint64_t link = client.link;
  client.subscribe("jobs");
  // The broker takes the first send, but its answer is lost. The second never arrives.
  client.add({.kind = OpKind::Send, .name = "jobs"}, {"a"});
  client.flush();
  client.writeOne();
  rig().run();
  client.add({.kind = OpKind::Send, .name = "jobs"}, {"b"});
  client.flush();
  client.cut();
  rig().run();
  rig().advance(config.grace_ms - 1);
  client.reconnect();
  EXPECT_EQ(client.link, link);
  EXPECT_EQ(client.bodies(), (Texts{"a", "b"}));
  EXPECT_EQ(counters().resumed, 1U);
}

TEST_F(Links, ADisconnectedClientGetsNoWorkAndEndsAfterTheGracePeriod) {
  TestClient& away = connect();
  TestClient& present = connect();
  away.subscribe("jobs");
  present.subscribe("jobs");
  const std::uint64_t link = away.link;
  away.cut();
  present.send("jobs", {"a", "b"});
  EXPECT_EQ(present.bodies(), (Texts{"a", "b"}));
  rig().advance(config.grace_ms);
  EXPECT_EQ(counters().clients_lost, 1U);
  away.reconnect();
  EXPECT_NE(away.link, link);
}

TEST_F(Links, AWronglySuspectedClientIsServedOnceItAnswers) {
  TestClient& client = connect();
  client.subscribe("jobs");
  rig().link_manager.suspect(rig().connections_made);
  connect().send("jobs", {"a"});
  EXPECT_EQ(counters().delivered, 0U);
  EXPECT_EQ(client.bodies(), Texts{"a"});
}

TEST_F(Links, SilenceEndsARemoteLink) {
  TestClient& silent = connect();
  TestClient& talkative = connect();
  rig().advance(config.silence_ms - 1);
  talkative.exchange();
  EXPECT_EQ(counters().clients, 2U);
  rig().advance(1);
  EXPECT_EQ(counters().clients, 1U);
  silent.exchange();
  EXPECT_EQ(silent.goodbye, Code::Closed);
}

TEST_F(Links, AnEmbeddedLinkEndsOnlyByHangingUp) {
  rig().is_remote = false;
  const TestClient& client = connect();
  rig().advance(10 * config.silence_ms);
  EXPECT_EQ(counters().clients, 1U);
  rig().link_manager.disconnect(rig(), client.route());
  EXPECT_EQ(counters().clients, 0U);
}

TEST_F(Links, AStaleHelloDoesNotTakeTheLinkBack) {
  TestClient& client = connect();
  client.reconnect();
  rig().link_manager.receive({rig(), "1", rig().open_access}, helloFrame({0, client.link, 1}));
  client.send("jobs", {"a"});
  EXPECT_EQ(counters().accepted, 1U);
}

TEST_F(Links, AClientThatDoesNotReadIsDeliveredOneWindow) {
  TestClient& reader = connect();
  reader.subscribe("jobs");
  connect().send("jobs", Texts(100, std::string(100'000, 'x')));
  EXPECT_LT(counters().delivered, 50U);
  EXPECT_EQ(reader.bodies().size(), 100U);
}

TEST_F(Links, WhatOthersDoCannotPileUpForEverAtAClientThatConfirmsNothing) {
  TestClient& deaf = connect();
  TestClient& other = connect();
  const std::string inbox = "own." + deaf.id + "!" + std::string(220, 'x');
  const std::string group(255, 'g');
  // Each op tells `deaf` of about 550 bytes, so this passes the limit of 260 MiB.
  for (int batch = 0; batch < 130 && counters().clients == 2; ++batch) {
    for (int op = 0; op < 4000; ++op) {
      other.add({.kind = OpKind::GroupAdd, .name = group, .other = inbox});
    }
    other.exchange();
    rig().connections.at(deaf.route()).clear();
  }
  EXPECT_EQ(counters().clients, 1U);
}

TEST_F(Links, AViolationEndsOnlyTheOffendersLink) {
  TestClient& bystander = connect();
  const std::string http = "GET / HTTP/1.1\r\n\r\n";
  const std::vector<std::function<void(TestClient&)>> offences = {
      [&](TestClient& client) { client.inject(Bytes(http.begin(), http.end())); },
      [](TestClient& client) { client.inject(bytesOf(BatchWriter().finish({.sequence = 9}))); },
      [](TestClient& client) { client.inject(bytesOf(BatchWriter().finish({.received = 9}))); },
      [](TestClient& client) { client.inject(bytesOf(BatchWriter().finish({.pong = 9}))); },
      [](TestClient& client) { client.inject(helloFrame({.token_bytes = 31})); },
      [](TestClient& client) { client.subscribe("same id"); },
      [](TestClient& client) { client.settle(0, 1); },
      [](TestClient& client) { client.add({.kind = OpKind::Reply}, {"to nothing"}); },
      [](TestClient& client) { client.add({.kind = OpKind::Send, .mode = 9, .name = "a"}); }};
  for (const auto& offend : offences) {
    TestClient& client = connect();
    client.subscribe("idle");
    offend(client);
    while (!client.goodbye && client.readOne()) continue;
    if (!client.goodbye) client.exchange();
    EXPECT_EQ(client.goodbye, Code::ProtocolMismatch);
    EXPECT_EQ(counters().clients, 1U);
  }
  EXPECT_EQ(counters().protocol_errors, offences.size());
  bystander.send("jobs", {"a"});
  EXPECT_EQ(counters().accepted, 1U);
}

TEST_F(Links, AnUnknownVersionIsRefused) {
  const auto& answers = rig().connections["new"];
  rig().link_manager.receive({rig(), "new", rig().open_access}, helloFrame({.version = 99}));
  EXPECT_EQ(decode(answers.at(0)).goodbye, Code::ProtocolMismatch);
  EXPECT_EQ(counters().clients, 0U);
}

TEST_F(Links, ABadNameOrAnUnknownOpLeavesTheLinkUsable) {
  TestClient& client = connect();
  client.send("a*", {"x"});
  client.run({.kind = static_cast<OpKind>(50)});
  client.send("a", {"x"});
  EXPECT_EQ(client.refusals(), (Codes{Code::InvalidName, Code::ProtocolMismatch}));
  EXPECT_EQ(counters().accepted, 1U);
}

class Keys : public BrokerTest {
 protected:
  const Access limited{.public_key = "", .send = {"out.*"}, .subscribe = {"in.*"}, .admin = false};
};

TEST_F(Keys, AKeyReachesOnlyItsPatternsAndItsOwnChannels) {
  TestClient& client = connect(&limited);
  client.send("out.a", {"x"});
  client.subscribe("in.a");
  client.groupAdd("in.room", "own." + client.id + "!1");
  EXPECT_EQ(client.refusals(), Codes{});

  for (const OpKind kind : {OpKind::Send, OpKind::GroupSend, OpKind::Purge, OpKind::PurgeAll}) {
    client.run({.kind = kind, .name = "in.a"});
  }
  for (const OpKind kind : {OpKind::Subscribe, OpKind::Respond, OpKind::SubscribeGroup,
                            OpKind::GroupMembers, OpKind::GroupAdd, OpKind::GroupDiscard}) {
    client.run({.kind = kind, .name = "out.a", .other = "out.b", .id = 1});
  }
  client.run({.kind = OpKind::SubscribeGroup, .name = "in*", .id = 1});
  client.groupAdd("in.room", "in.a");
  EXPECT_EQ(client.refusals(), Codes(12, Code::Unauthorized));
  EXPECT_EQ(counters().unauthorized, 12U);
}

TEST_F(Keys, AnotherKeyCannotTakeOverALink) {
  const TestClient& owner = connect();
  const auto& answers = rig().connections["other"];
  rig().link_manager.receive({rig(), "other", limited}, helloFrame({0, owner.link, 9}));
  EXPECT_EQ(decode(answers.at(0)).goodbye, Code::Unauthorized);
  EXPECT_EQ(counters().resumed, 0U);
}

}  // namespace headrace::test
