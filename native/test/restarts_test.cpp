#include "test/support/client.h"

namespace headrace::test {

class Restarts : public BrokerTest {
 protected:
  void SetUp() override { rig().link_manager.expectReturningClients(); }

  // A client that had a link to an earlier broker, and restores a membership and a group queue.
  TestClient& comeBack() {
    TestClient& client = returning_.emplace_back(rig(), byteOf(100 + returning_.size()));
    client.link = 1'000'000;
    client.reconnect();
    client.id = newestClientId(rig().core());
    restore(client);
    return client;
  }

  static void restore(TestClient& client) {
    const std::string own = "a." + client.id + "!b";
    client.add({.kind = OpKind::GroupRestore, .name = "red", .other = own});
    client.add({.kind = OpKind::GroupRestore, .name = "blue", .other = own});
    client.add({.kind = OpKind::Subscribe, .name = own, .number = 100});
    client.add({.kind = OpKind::SubscribeGroup, .name = "news.*", .id = 1, .number = 100});
  }

 private:
  std::list<TestClient> returning_;
};

TEST_F(Restarts, AReturningClientGetsTheGroupMessagesThatItMissedInOrder) {
  TestClient& first = comeBack();
  for (const char* group : {"blue", "red", "green", "blue", "news.1"})
    first.groupSend(group, {group});
  first.run({.kind = OpKind::GroupSend, .name = "red", .ms = 100}, {"expired"});
  rig().advance(400);
  TestClient& last = comeBack();
  last.groupSend("red", {"own"});
  EXPECT_EQ(last.bodies(), (Texts{"blue", "red", "blue", "own", "news.1"}));
  EXPECT_EQ(first.bodies(), (Texts{"blue", "red", "blue", "news.1", "expired", "own"}));
}

TEST_F(Restarts, NobodyElseGetsThem) {
  TestClient& fresh = connect();
  fresh.groupSend("news.1", {"early"});
  restore(fresh);
  EXPECT_EQ(fresh.bodies(), Texts{});

  TestClient& twice = comeBack();
  EXPECT_EQ(twice.bodies(), Texts{"early"});
  twice.run({.kind = OpKind::SubscribeGroup, .name = "news.1", .id = 2, .number = 100});
  twice.disconnect();
  twice.reconnect();
  restore(twice);
  EXPECT_EQ(twice.bodies(), Texts{});

  rig().advance(RecentSends::kKeepMs);
  EXPECT_EQ(comeBack().bodies(), Texts{});
}

using Pauses = BrokerTest;

TEST_F(Pauses, TheBrokersOwnPauseEndsNoLinkAndTimesNothingOut) {
  TestClient& worker = connect();
  TestClient& broken = connect();
  worker.subscribeWithAck("jobs", 1000);
  worker.run({.kind = OpKind::Subscribe, .name = "other", .id = 1, .ms = 1000});
  worker.send("jobs", {"a"}, kNever);
  broken.cut();
  rig().run();
  rig().link_manager.setTime(rig().core().now + 100'000);
  rig().link_manager.excusePause(100'000);
  rig().advance(999);
  EXPECT_EQ(counters().clients, 2U);
  EXPECT_EQ(worker.bodies(), Texts{"a"});
  EXPECT_TRUE(worker.take(OpKind::Lapsed).empty());
  rig().advance(config.grace_ms);
  EXPECT_EQ(counters().clients, 1U);
  EXPECT_EQ(worker.bodies(), Texts{"a"});
}

}  // namespace headrace::test
