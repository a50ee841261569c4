// The broker's side of the cluster bridge. routing_test.cpp says which ops reach it.
#include "test/support/client.h"

namespace headrace::test {
namespace {

class Bridging : public BrokerTest {
 protected:
  Bridging() { bridge.take(kindOf(BridgeOp::Interest)); }

  // Each as "kind name present".
  Texts interests() {
    Texts all;
    for (const Event& event : bridge.take(kindOf(BridgeOp::Interest))) {
      all.push_back(std::string(bridge::EnumNameInterestKind(
                        static_cast<bridge::InterestKind>(event.op.mode()))) +
                    " " + event.name + " " + std::to_string(event.op.amount()));
    }
    return all;
  }

  // Each as "group serial".
  Texts questions() {
    Texts all;
    for (const Event& event : bridge.take(kindOf(BridgeOp::Buffered))) {
      all.push_back(event.name + " " + std::to_string(event.number()));
    }
    return all;
  }

  void markLocalOnly(std::string_view group) {
    bridge.run({.kind = kindOf(BridgeOp::NoRemoteMembers), .name = group});
  }
  Texts crossed() { return bridge.bodies(OpKind::GroupSend); }
  bool senderWaits() { return !client.take(OpKind::Waiting).empty(); }

  TestClient& bridge = attachBridge();
  TestClient& client = connect();
  const std::uint32_t serial = rig().core().last_client_serial;
};

}  // namespace

using BridgeLink = BrokerTest;

TEST_F(BridgeLink, ClientsLinkOnlyWhileTheBridgeIsAttached) {
  config.cluster.enabled = true;
  EXPECT_EQ(connect().goodbye, Code::Closed);
  TestClient& bridge = attachBridge();
  EXPECT_TRUE(connect().welcomed);
  EXPECT_EQ(counters().clients, 1U);
  bridge.disconnect();
  EXPECT_EQ(connect().goodbye, Code::Closed);
}

TEST_F(BridgeLink, AClientOnASocketCannotBeInternal) {
  config.cluster.enabled = true;
  TestClient remote(rig(), 9);
  remote.dial();
  remote.inject(helloFrame({.token = 9, .internal = true}));
  remote.readOne();
  EXPECT_EQ(remote.goodbye, Code::Closed);
}

TEST_F(BridgeLink, WhatAKeyMayNotDoIsRefusedBeforeItCrosses) {
  static const Access nothing{.public_key = "", .send = {}, .subscribe = {}, .admin = false};
  TestClient& bridge = attachBridge();
  TestClient& client = connect(&nothing);
  for (const OpKind kind :
       {OpKind::Send, OpKind::GroupSend, OpKind::Subscribe, OpKind::GroupAdd, OpKind::GroupDiscard,
        OpKind::GroupMembers, OpKind::Purge, OpKind::PurgeAll}) {
    const bool sends = kind == OpKind::Send || kind == OpKind::GroupSend;
    client.run({.kind = kind, .name = "shared.q", .other = "shared.q"}, Texts(sends ? 1 : 0));
    EXPECT_EQ(client.refusals(), Codes{Code::Unauthorized});
  }
  client.run({.kind = OpKind::Request, .name = "elsewhere"}, {"a"});
  EXPECT_EQ(client.refusals(OpKind::CallFailed), Codes{Code::Unauthorized});
  EXPECT_TRUE(bridge.take(kindOf(BridgeOp::ForwardedFrom)).empty());
}

TEST_F(Bridging, NoOtherLinkMayUseTheBridgesOps) {
  for (TestClient* other : {&client, &connect(nullptr, true)}) {
    for (const OpKind kind :
         {kindOf(BridgeOp::Attach), kindOf(BridgeOp::ReplyTo), kindOf(BridgeOp::Released),
          kindOf(BridgeOp::NoRemoteMembers), kindOf(BridgeOp::FlushBuffered)}) {
      other->run({.kind = kind});
      EXPECT_EQ(other->refusals(), Codes{Code::ProtocolMismatch});
    }
  }
}

TEST_F(Bridging, AnAnswerReachesOnlyItsClient) {
  TestClient& other = connect();
  bridge.run({.kind = kindOf(BridgeOp::ReplyTo), .id = serial});
  bridge.run({.kind = OpKind::Refused, .mode = byteOf(Code::ChannelFull), .extra = 3}, {"full"});
  EXPECT_EQ(client.refusals(), Codes{Code::ChannelFull});
  EXPECT_EQ(other.refusals(), Codes{});
  EXPECT_EQ(counters().refused, 3U);
}

TEST_F(Bridging, AnOpForAClientThatHasGoneIsDroppedAndTheNextIsTheBridgesOwn) {
  client.disconnect();
  bridge.run({.kind = kindOf(BridgeOp::ReplyTo), .id = serial});
  bridge.send("plain", {"relayed"});
  bridge.send("plain", {"own"});
  EXPECT_EQ(contentsOf("plain"), Texts{"own"});
}

TEST_F(Bridging, ADeliveryExpiresByTheBrokersClock) {
  bridge.run({.kind = kindOf(BridgeOp::ReplyTo), .id = serial});
  bridge.run({.kind = OpKind::Deliver, .ms = 500}, {"a"});
  const Event delivery = client.take(OpKind::Deliver).at(0);
  EXPECT_EQ(delivery.bodies, Texts{"a"});
  EXPECT_EQ(delivery.op.ms(), static_cast<double>(Rig::kStart + 500));
}

TEST_F(Bridging, AFollowUpWithMessagesBreaksTheProtocol) {
  client.run({.kind = OpKind::Credit}, {"a"});
  EXPECT_EQ(client.goodbye, Code::ProtocolMismatch);
  EXPECT_TRUE(bridge.take(kindOf(BridgeOp::ForwardedFrom)).empty());
}

TEST_F(Bridging, InterestsAreAnnouncedAsTheyComeAndGo) {
  TestClient& other = connect();
  other.groupAdd("room", "plain");
  other.run({.kind = OpKind::Respond, .name = "service"});
  bridge.send("shared.q", {"a"});
  EXPECT_EQ(interests(), (Texts{"Client " + other.id + " 1", "Group room 1", "Service service 1",
                                "Channel shared.q 1"}));
  other.run({.kind = OpKind::GroupDiscard, .name = "room", .other = "plain"});
  other.disconnect();
  EXPECT_EQ(interests(), (Texts{"Group room 0", "Service service 0", "Client " + other.id + " 0"}));
}

TEST_F(Bridging, ABarrierIsNeededUntilEveryInterestIsReleased) {
  client.groupAdd("room", "plain");
  EXPECT_TRUE(senderWaits());
  for (const bool needed : {true, false, false}) {
    bridge.run({.kind = kindOf(BridgeOp::Released), .amount = 1});
    client.run({.kind = OpKind::Announce});
    EXPECT_EQ(senderWaits(), needed);
  }
}

TEST_F(Bridging, AGroupSenderWaitsWhileAWindowIsUnreleased) {
  client.groupSend("room", {std::string(std::size_t{2} * kMiB, 'x')});
  EXPECT_FALSE(senderWaits());
  const std::uint32_t cost = bridge.take(kindOf(BridgeOp::ForwardedFrom)).at(0).op.amount();
  client.groupSend("room", {"a"});
  EXPECT_TRUE(senderWaits());
  EXPECT_EQ(bridge.take(kindOf(BridgeOp::ForwardedFrom)).at(0).op.mode(), 1);
  bridge.run({.kind = kindOf(BridgeOp::Released), .extra = 5, .number = cost});
  client.groupSend("room", {"b"});
  EXPECT_FALSE(senderWaits());
  EXPECT_EQ(counters().uncrossed, 5U);
}

TEST_F(Bridging, ABridgeThatIsFarBehindIsGivenNoMore) {
  const Texts large = {std::string(std::size_t{4} * kMiB, 'x')};
  for (int sent = 0; sent < 16; ++sent) client.groupSend("room", large);
  EXPECT_EQ(counters().uncrossed, 0U);
  client.groupSend("room", {"a", "b"});
  EXPECT_EQ(counters().uncrossed, 2U);
  client.send("shared.q", {"c"});
  EXPECT_EQ(client.refusals(), Codes{Code::BrokerFull});
}

TEST_F(Bridging, LocalTrafficOutlivesTheBridge) {
  bridge.disconnect();
  client.groupAdd("room", "plain");
  client.groupSend("room", {"a", "b"});
  client.run({.kind = OpKind::Credit, .id = 9});
  client.send("shared.q", {"c"});
  client.subscribe("plain");
  EXPECT_EQ(client.bodies(), (Texts{"a", "b"}));
  EXPECT_EQ(client.refusals(), Codes{Code::Unreachable});
  EXPECT_FALSE(senderWaits());
  EXPECT_EQ(counters().uncrossed, 2U);
}

TEST_F(Bridging, SendsToLocalOnlyGroupsAreBufferedWithOneQuestionAtATime) {
  markLocalOnly("hall");
  markLocalOnly("room");
  client.groupSend("room", {"a"});
  client.groupSend("room", {"b"});
  client.groupSend("hall", {"c"});
  EXPECT_EQ(questions(), Texts{"room 1"});
  bridge.run({.kind = kindOf(BridgeOp::NoRemoteMembers), .number = 1});
  EXPECT_EQ(questions(), (Texts{"hall 0", "room 3"}));
  EXPECT_EQ(crossed(), Texts{});
  bridge.run({.kind = kindOf(BridgeOp::FlushBuffered)});
  client.groupSend("room", {"d"});
  EXPECT_EQ(crossed(), (Texts{"b", "c", "d"}));
  EXPECT_EQ(counters().uncrossed, 0U);
}

TEST_F(Bridging, BufferedSendsAreForwardedAheadOfWhatFollowsThem) {
  markLocalOnly("room");
  client.run({.kind = OpKind::GroupSend, .name = "room", .ms = 70}, {"a"});
  client.groupSend("hall", {"b"});
  client.groupSend("room", {"c"});
  client.send("shared.q", {"d"});
  bridge.exchange();
  Texts order;
  for (const Event& event : bridge.events) {
    if (!event.bodies.empty()) order.push_back(event.name + " " + event.bodies.at(0));
  }
  EXPECT_EQ(order, (Texts{"room a", "hall b", "room c", "shared.q d"}));
  EXPECT_EQ(bridge.take(OpKind::GroupSend).at(0).op.ms(), 70);
}

TEST_F(Bridging, BufferedSendsAreForwardedOnceTheyAreTooLargeToBuffer) {
  markLocalOnly("room");
  const Texts large = {std::string(std::size_t{4} * kMiB, 'x')};
  for (int sent = 0; sent < 4; ++sent) client.groupSend("room", large);
  EXPECT_EQ(crossed().size(), 0U);
  client.groupSend("room", {"a"});
  EXPECT_EQ(crossed().size(), 5U);
}

TEST_F(Bridging, OnlySoManyLocalOnlyGroupsAreRemembered) {
  for (int group = 0; group <= 4096; ++group) {
    bridge.add({.kind = kindOf(BridgeOp::NoRemoteMembers), .name = std::to_string(group)});
    if (group % 1024 == 0) bridge.exchange();
  }
  client.groupSend("0", {"forgotten"});
  client.groupSend("4096", {"kept"});
  EXPECT_EQ(crossed(), Texts{"forgotten"});
}

TEST_F(Bridging, SendsThatAreBufferedWhenTheBridgeGoesCountAsUncrossed) {
  markLocalOnly("room");
  client.groupSend("room", {"a", "b"});
  client.groupSend("room", {"c"});
  bridge.disconnect();
  EXPECT_EQ(counters().uncrossed, 3U);
}

}  // namespace headrace::test
