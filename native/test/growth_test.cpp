#include <algorithm>
#include <numeric>
#include <random>

#include "test/support/client.h"

namespace headrace::test {
namespace {

Texts numbered(int count, const std::string& prefix = "") {
  Texts texts;
  for (int index = 0; index < count; ++index) texts.push_back(prefix + std::to_string(index));
  return texts;
}

std::vector<std::uint64_t> shuffled(std::size_t count) {
  std::vector<std::uint64_t> numbers(count);
  std::iota(numbers.begin(), numbers.end(), 0);
  std::shuffle(numbers.begin(), numbers.end(), std::mt19937(1));
  return numbers;
}

void addMembers(TestClient& client, const Texts& channels) {
  for (std::size_t index = 0; index < channels.size(); ++index) {
    client.add({.kind = OpKind::GroupAdd, .name = "room", .other = channels[index]});
    if (index % 4000 == 0) client.flush();
  }
  client.exchange();
}

}  // namespace

using Growth = BrokerTest;

TEST(OrderedSpans, ASearchLeavesNoLongWalkForTheNext) {
  std::vector<Span> spans(2000);
  SpanQueue queue;
  for (const std::uint64_t index : shuffled(spans.size())) {
    spans[index].position = 3 * index;
    spans[index].count = 2;
    queue.insert(spans[index]);
  }
  for (const std::uint64_t index : shuffled(spans.size())) {
    ASSERT_EQ(queue.firstFrom(3 * index + 1), &spans[index]);
    ASSERT_EQ(queue.firstFrom(3 * index + 2), queue.next(spans[index]));
  }
  int since_indexed = 0;
  for (const Span& span : queue)
    ASSERT_LE(since_indexed = span.indexed_in != 0 ? 0 : since_indexed + 1, 16);
  for (const std::uint64_t index : shuffled(spans.size())) queue.remove(spans[index]);
  EXPECT_EQ(queue.firstFrom(0), nullptr);
}

TEST_F(Growth, MessagesThatFailInAnyOrderComeBackInTheirOwn) {
  TestClient& worker = connect();
  worker.subscribeWithAck("jobs");
  worker.send("jobs", numbered(1000));
  for (const std::uint64_t number : shuffled(1000)) {
    worker.add({.kind = OpKind::Settle,
                .mode = byteOf(Outcome::Retry),
                .amount = 1,
                .number = number,
                .ms = static_cast<Millis>(1 + number * 7 % 50)});
  }
  worker.unsubscribe(1000);
  rig().advance(50);
  EXPECT_EQ(contentsOf("jobs"), numbered(1000));
}

TEST_F(Growth, DropOldestDropsDelayedMessagesToo) {
  config.rules = {{.match = "jobs", .capacity = 2, .drop_oldest = true}};
  TestClient& worker = connect();
  worker.subscribeWithAck("jobs");
  worker.send("jobs", {"a", "b"});
  worker.settle(0, 2, Outcome::Retry, 100);
  worker.unsubscribe(2);
  worker.send("jobs", {"c"});
  rig().advance(100);
  EXPECT_EQ(contentsOf("jobs"), (Texts{"b", "c"}));
}

TEST_F(Growth, PurgeAllLetsOthersInAndKeepsItsOwnClientsOrder) {
  TestClient& admin = connect();
  TestClient& other = connect();
  addMembers(admin, numbered(9000, "member."));
  admin.groupSend("room", {"old"});
  admin.add({.kind = OpKind::PurgeAll, .name = "*"});
  admin.add({.kind = OpKind::Send, .name = "member.8999"}, {"same batch"});
  admin.flush();
  admin.add({.kind = OpKind::Send, .name = "member.8999"}, {"next batch"});
  admin.flush();
  other.add({.kind = OpKind::Stats});
  other.flush();
  const std::uint64_t confirmed = admin.confirmed;
  while (admin.writeOne() || other.writeOne()) rig().link_manager.turn();
  while (admin.readOne() || other.readOne()) continue;
  EXPECT_EQ(other.events.size(), 1U);
  EXPECT_EQ(admin.confirmed, confirmed);
  EXPECT_LT(counters().purged, 9000U);

  EXPECT_EQ(admin.take(OpKind::Result).size(), 1U);
  EXPECT_EQ(admin.confirmed, admin.sequence);
  EXPECT_EQ(counters().purged, 9000U);
  EXPECT_EQ(counters().memberships, 0U);
  EXPECT_EQ(contentsOf("member.8999"), (Texts{"same batch", "next batch"}));
}

TEST_F(Growth, GroupMembersGoesOnWhileMembersComeAndGo) {
  TestClient& asker = connect();
  TestClient& other = connect();
  addMembers(other, numbered(9000));
  asker.add({.kind = OpKind::GroupMembers, .name = "room"});
  asker.flush();
  asker.writeOne();
  other.add({.kind = OpKind::GroupDiscard, .name = "room", .other = "4096"});
  other.add({.kind = OpKind::GroupDiscard, .name = "room", .other = "0"});
  other.groupAdd("room", "0");

  const std::string report = asker.bodies(OpKind::Result).at(0);
  Texts names;
  for (const auto* name : *flatbuffers::GetRoot<wire::Report>(report.data())->names())
    names.push_back(name->str());
  Texts expected = numbered(9000);
  expected.erase(expected.begin() + 4096);
  EXPECT_EQ(names, expected);
}

TEST_F(Growth, ALongOpEndsWithItsLink) {
  TestClient& asker = connect();
  addMembers(asker, numbered(9000));
  asker.add({.kind = OpKind::GroupMembers, .name = "room"});
  asker.flush();
  asker.writeOne();
  EXPECT_EQ(rig().core().member_cursors.size(), 1U);
  asker.disconnect();
  EXPECT_TRUE(rig().core().member_cursors.empty());
}

}  // namespace headrace::test
