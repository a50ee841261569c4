#include "test/support/client.h"

namespace headrace::test {

using Capacities = BrokerTest;

TEST_F(Capacities, ASendersCapacityCountsUnsettledMessagesAndBindsThatSendAlone) {
  TestClient& client = connect();
  const OpFields limited{.kind = OpKind::Send, .name = "jobs", .amount = 2};
  client.subscribe("jobs");
  client.run(limited, {"a", "b", "refused"});
  EXPECT_EQ(client.refusals(), Codes{Code::ChannelFull});
  client.send("jobs", {"c"});
  client.settle(0, 2);
  client.run(limited, {"d", "refused"});
  EXPECT_EQ(client.refusals(), Codes{Code::ChannelFull});
  EXPECT_EQ(client.bodies(), (Texts{"a", "b", "c", "d"}));
}

TEST_F(Capacities, NeitherRaisesTheChannelsOwn) {
  config.rules = {{.match = "small", .capacity = 1}};
  TestClient& client = connect();
  client.run({.kind = OpKind::Send, .name = "small", .amount = 5}, {"a", "refused"});
  client.run({.kind = OpKind::GroupAdd, .name = "room", .other = "small", .amount = 5});
  client.groupSend("room", {"missed"});
  EXPECT_EQ(client.refusals(), Codes{Code::ChannelFull});
  EXPECT_EQ(contentsOf("small"), Texts{"a"});
}

TEST_F(Capacities, AMemberMissesWhatIsBeyondTheCapacityItWasLastAddedWith) {
  TestClient& client = connect();
  client.run({.kind = OpKind::GroupAdd, .name = "room", .other = "limited", .amount = 1});
  client.groupAdd("room", "plain");
  client.groupSend("room", {"a", "b"});
  client.run({.kind = OpKind::GroupAdd, .name = "room", .other = "limited", .amount = 2});
  client.groupSend("room", {"c", "d"});
  EXPECT_EQ(client.refusals(), Codes{});
  EXPECT_EQ(counters().missed, 2U);
  EXPECT_EQ(contentsOf("limited"), (Texts{"a", "c"}));
  EXPECT_EQ(contentsOf("plain"), (Texts{"a", "b", "c", "d"}));
}

TEST_F(Capacities, AMembersCapacityIsToldToItsOwnerAndRestored) {
  TestClient& owner = connect();
  TestClient& other = connect();
  const std::string restored = "own." + owner.id + "!restored";
  const std::string missed = "own." + owner.id + "!missed";
  other.run({.kind = OpKind::GroupAdd, .name = "room", .other = restored, .amount = 1});
  const Event joined = owner.take(OpKind::Joined).at(0);
  EXPECT_EQ(joined.op.amount(), 1U);
  owner.run({.kind = OpKind::Noted, .number = joined.number()});

  lose(owner);
  other.run({.kind = OpKind::GroupAdd, .name = "room", .other = missed, .amount = 2});
  lose(other);
  owner.reconnect();
  EXPECT_EQ(owner.take(OpKind::Joined).at(0).op.amount(), 2U);
  owner.run({.kind = OpKind::GroupRestore, .name = "room", .other = restored, .amount = 1});
  owner.groupSend("room", {"a", "b", "c"});
  owner.subscribe(restored, 10, 0);
  EXPECT_EQ(owner.bodies(), Texts{"a"});
  owner.subscribe(missed, 10, 1);
  EXPECT_EQ(owner.bodies(), (Texts{"a", "b"}));
}

}  // namespace headrace::test
