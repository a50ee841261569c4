#include "test/support/client.h"

namespace headrace::test {

using Groups = BrokerTest;

TEST_F(Groups, AFullMemberMissesWhatTheOthersGet) {
  config.rules = {{.match = "small", .capacity = 1}};
  TestClient& client = connect();
  client.groupAdd("room", "small");
  client.groupAdd("room", "large");
  client.groupAdd("room", "large");
  client.groupSend("room", {"a", "b"});
  EXPECT_EQ(client.refusals(), Codes{});
  EXPECT_EQ(counters().missed, 1U);
  EXPECT_EQ(contentsOf("small"), Texts{"a"});
  EXPECT_EQ(contentsOf("large"), (Texts{"a", "b"}));
}

TEST_F(Groups, AMessageIsStoredOnceAndCrossesToAClientOnce) {
  TestClient& client = connect();
  for (SubscriptionId member = 0; member < 20; ++member) {
    client.groupAdd("room", std::to_string(member));
    client.subscribe(std::to_string(member), 10, member);
  }
  const Counters before = counters();
  const std::string body(30'000, 'x');
  client.groupSend("room", {body});
  // Once in the store, and once in the frame that is not yet confirmed.
  EXPECT_LT(counters().memory_bytes - before.memory_bytes, 3 * body.size());
  EXPECT_LT(counters().bytes_out - before.bytes_out, 2 * body.size());
  EXPECT_TRUE(client.bodies() == Texts(20, body));
}

TEST_F(Groups, MembersWithDifferentCreditGetTheRightPartsOfASharedRun) {
  TestClient& client = connect();
  client.groupAdd("room", "ahead");
  client.groupAdd("room", "behind");
  client.subscribe("ahead", 1, 0);
  client.groupSend("room", {"a", "bb", "ccc"});
  client.add({.kind = OpKind::Subscribe, .name = "behind", .id = 1, .number = 3});
  client.run({.kind = OpKind::Credit, .id = 0, .number = 3});
  EXPECT_EQ(client.bodies(), (Texts{"a", "a", "bb", "ccc", "bb", "ccc"}));
}

TEST_F(Groups, AMembershipEndsWithItsTtlUnlessItsOwnerIsLinked) {
  config.group_ttl_ms = 100;
  TestClient& client = connect();
  client.groupAdd("room", "plain");
  client.groupAdd("room", "own." + client.id + "!renewed");
  client.groupAdd("room", "own." + client.id + "!timed", 150);
  rig().advance(100);
  EXPECT_EQ(counters().memberships, 2U);
  rig().advance(100);
  EXPECT_EQ(counters().memberships, 1U);
  EXPECT_EQ(client.take(OpKind::Left).at(0).other, "own." + client.id + "!timed");
}

TEST_F(Groups, APatternHearsEachMatchingGroupByName) {
  TestClient& client = connect();
  client.run({.kind = OpKind::SubscribeGroup, .name = "prices.*", .number = 10});
  for (const char* group : {"prices.tea", "news", "prices.rice"}) client.groupSend(group, {"1"});
  Texts heard;
  for (const Event& event : client.take(OpKind::Deliver)) heard.push_back(event.name);
  EXPECT_EQ(heard, (Texts{"prices.tea", "prices.rice"}));
  EXPECT_EQ(counters().unheard, 1U);
}

TEST_F(Groups, ChangesMadeWhileAClientWasAwayOutrankWhatItRestores) {
  TestClient& owner = connect();
  TestClient& other = connect();
  const std::string inbox = "own." + owner.id + "!1";
  lose(owner);
  other.run({.kind = OpKind::GroupDiscard, .name = "left", .other = inbox});
  other.groupAdd("joined", inbox);
  owner.reconnect();
  for (const char* group : {"left", "kept"}) {
    owner.run({.kind = OpKind::GroupRestore, .name = group, .other = inbox});
  }
  owner.subscribe(inbox);
  for (const char* group : {"left", "kept", "joined"}) other.groupSend(group, {group});
  EXPECT_EQ(owner.bodies(), (Texts{"kept", "joined"}));
}

}  // namespace headrace::test
