// The broker's side of the cluster bridge. routing_test.cpp says which ops reach it.
#include "test/support/client.h"

namespace headrace::test {
namespace {

class Bridging : public BrokerTest {
 protected:
  Bridging() {
    bridge.take(kindOf(BridgeOp::Interest));
    remoteGroup("room");
  }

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

  void remoteGroup(std::string_view pattern, std::uint32_t peer = 1, bool present = true) {
    bridge.run({.kind = kindOf(BridgeOp::RemoteGroup),
                .name = pattern,
                .id = peer,
                .amount = present ? 1U : 0U});
  }
  // Each as "peer body".
  Texts crossed() {
    Texts all;
    for (const Event& copies : bridge.take(kindOf(BridgeOp::GroupCopies))) {
      for (const Event& copy : copiesIn(copies))
        all.push_back(std::to_string(copies.op.id()) + " " + copy.bodies.at(0));
    }
    return all;
  }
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
          kindOf(BridgeOp::RemoteGroup), kindOf(BridgeOp::ClientElsewhere),
          kindOf(BridgeOp::AwaitStored), kindOf(BridgeOp::GroupCopies)}) {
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
  for (int sent = 0; sent < 2; ++sent)
    client.groupSend("room", {std::string(std::size_t{4} * kMiB, 'x')});
  EXPECT_FALSE(senderWaits());
  const std::size_t size = bridge.take(kindOf(BridgeOp::GroupCopies)).at(0).bodies.at(0).size();
  client.groupSend("room", {"a"});
  EXPECT_EQ(client.take(OpKind::Waiting).at(0).op.amount(), 0U);
  bridge.run({.kind = kindOf(BridgeOp::Released), .extra = 5, .number = size});
  EXPECT_EQ(client.take(OpKind::Waiting).at(0).op.amount(), 1U);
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

TEST_F(Bridging, OnlyGroupsThatOtherBrokersHoldAreCopied) {
  const auto send_to_all = [&] {
    for (const char* group : {"hall", "price", "prices.eu", "pri"})
      client.groupSend(group, {group});
    return crossed();
  };
  remoteGroup("hall", 1);
  for (const char* pattern : {"hall", "price", "price*"}) remoteGroup(pattern, 2);
  EXPECT_EQ(send_to_all(), (Texts{"1 hall", "2 hall", "2 price", "2 prices.eu"}));
  for (const char* pattern : {"hall", "price", "price*", "never added*"})
    remoteGroup(pattern, 2, false);
  EXPECT_EQ(send_to_all(), Texts{"1 hall"});
  remoteGroup("*", kUnknownPeer);
  EXPECT_EQ(send_to_all(), (Texts{"1 hall", "0 price", "0 prices.eu", "0 pri"}));
  EXPECT_EQ(counters().uncrossed, 0U);
}

TEST_F(Bridging, CopiesAreAppliedAndThoseThatCannotBeAreCounted) {
  client.groupAdd("room", "plain");
  client.groupSend("room", {"a", "b"});
  const Event copies = bridge.take(kindOf(BridgeOp::GroupCopies)).at(0);
  bridge.run({.kind = copies.op.kind(), .amount = 2}, copies.bodies);
  bridge.run({.kind = copies.op.kind(), .amount = 3}, {"no batch"});
  EXPECT_EQ(contentsOf("plain"), (Texts{"a", "b", "a", "b"}));
  EXPECT_EQ(counters().uncrossed, 3U);
  EXPECT_EQ(crossed(), Texts{});
}

TEST_F(Bridging, APurgeAllIsDoneHereBeforeTheOpsBehindIt) {
  client.send("plain", {"a", "b"});
  client.add({.kind = OpKind::PurgeAll, .name = "*"});
  client.send("plain", {"after"});
  EXPECT_EQ(bridge.take(OpKind::PurgeAll).at(0).number(), 2U);
  EXPECT_EQ(contentsOf("plain"), Texts{"after"});
}

TEST_F(Bridging, WhatWasKeptForAClientFollowsItToAnotherBroker) {
  bridge.groupAdd("joined", kForeignChannel);
  bridge.run({.kind = OpKind::GroupDiscard, .name = "left", .other = kForeignChannel});
  bridge.run({.kind = OpKind::Send, .mode = 1, .name = kForeignChannel, .ms = 70}, {"a", "b", "c"});
  client.send("plain", {"stays"});
  bridge.run({.kind = kindOf(BridgeOp::ClientElsewhere), .name = client.id});
  EXPECT_TRUE(bridge.take(kindOf(BridgeOp::ForwardedFrom)).empty());

  bridge.run({.kind = kindOf(BridgeOp::ClientElsewhere), .name = ownerOf(kForeignChannel)});
  EXPECT_EQ(bridge.take(OpKind::GroupAdd).at(0).name, "joined");
  EXPECT_EQ(bridge.take(OpKind::GroupDiscard).at(0).name, "left");
  Texts sent;
  for (const Event& event : bridge.take(OpKind::Send)) {
    EXPECT_EQ(event.op.ms(), 70);
    sent.insert(sent.end(), event.bodies.begin(), event.bodies.end());
  }
  EXPECT_EQ(sent, (Texts{"a", "b", "c"}));
  EXPECT_EQ(counters().memberships, 0U);
  EXPECT_EQ(counters().queued, 1U);
}

TEST_F(Bridging, AKeptMemberMissesNothingWhileItMovesToItsClientsBroker) {
  bridge.groupAdd("joined", kForeignChannel);
  bridge.run(
      {.kind = kindOf(BridgeOp::ClientElsewhere), .name = ownerOf(kForeignChannel), .id = 7});
  EXPECT_EQ(bridge.take(kindOf(BridgeOp::ForwardedFrom)).at(0).number(), 7U);
  client.groupSend("joined", {"moving"});
  // The other broker says that it holds the group, and then answers the add.
  remoteGroup("joined", 7);
  remoteGroup("joined", 7, false);
  client.groupSend("joined", {"moved"});
  remoteGroup("joined", 7, false);
  client.groupSend("joined", {"left"});
  EXPECT_EQ(crossed(), (Texts{"7 moving", "7 moved"}));
}

}  // namespace headrace::test
