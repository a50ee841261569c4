#include "net/busy_poll.h"

#include <gtest/gtest.h>

#include <algorithm>
#include <initializer_list>

namespace headrace::test {
namespace {

// Goes through the waits, in microseconds, that many times. Returns how many began with a poll.
int pollsIn(BusyPoll& policy, int times, std::initializer_list<int> waits) {
  int polls = 0;
  for (int round = 0; round < times; ++round) {
    for (const int waited : waits) {
      if (policy.nextPoll().count() > 0) ++polls;
      policy.record(BusyPoll::Micros(waited),
                    std::min(BusyPoll::Micros(waited), policy.nextPoll()));
    }
  }
  return polls;
}

constexpr BusyPoll::Micros kPollLimit{60};

}  // namespace

TEST(BusyPoll, ItPollsFromTheFirstShortWaitOn) {
  BusyPoll policy(kPollLimit);
  EXPECT_EQ(pollsIn(policy, 100, {40}), 99);
  EXPECT_EQ(policy.nextPoll(), kPollLimit);
}

TEST(BusyPoll, IdlingCostsOnePollAtMost) {
  BusyPoll policy(kPollLimit);
  EXPECT_EQ(pollsIn(policy, 10'000, {500'000}), 0);
  pollsIn(policy, 100, {40});
  EXPECT_EQ(pollsIn(policy, 10'000, {500'000}), 1);
}

TEST(BusyPoll, AnOccasionalFailureCostsOneSleep) {
  BusyPoll policy(kPollLimit);
  EXPECT_EQ(pollsIn(policy, 100, {40, 40, 40, 40, 40, 40, 40, 40, 40, 1000}), 900);
}

TEST(BusyPoll, PollsThatOftenFailBecomeRare) {
  for (const auto waits : {std::initializer_list<int>{100}, {40, 1000}, {40, 40, 1000}}) {
    BusyPoll policy(kPollLimit);
    EXPECT_LT(pollsIn(policy, 10'000, waits), 100);
  }
}

TEST(BusyPoll, ItPollsAgainSoonAfterTheTrafficQuickens) {
  BusyPoll policy(kPollLimit);
  pollsIn(policy, 100'000, {100});
  pollsIn(policy, BusyPoll::kMaxSkips, {40});
  EXPECT_EQ(pollsIn(policy, 100, {40}), 100);
}

TEST(BusyPoll, LosingTheCoreOnceStopsThePollingForLong) {
  BusyPoll policy(kPollLimit);
  pollsIn(policy, 100, {40});
  policy.record(std::chrono::milliseconds(3), std::chrono::milliseconds(3));
  EXPECT_EQ(pollsIn(policy, BusyPoll::kMaxSkips + 1, {40}), 1);
}

TEST(BusyPoll, ALimitOfZeroTurnsItOff) {
  BusyPoll policy(BusyPoll::Micros(0));
  EXPECT_EQ(pollsIn(policy, 100, {0, 1}), 0);
}

TEST(BusyPoll, AThreadSleepsUnlessAPollFindsWork) {
  BusyPoll policy(std::chrono::hours(1));
  int polls = 0;
  int sleeps = 0;
  for (int wait = 0; wait < 2; ++wait) {
    pollThenSleep(
        policy, [&] { return ++polls == 3; }, [&] { ++sleeps; });
  }
  EXPECT_EQ(sleeps, 1);
  EXPECT_EQ(polls, 3);
}

}  // namespace headrace::test
