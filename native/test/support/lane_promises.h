#pragma once

#include <algorithm>
#include <cstdint>
#include <map>
#include <set>
#include <string>
#include <tuple>
#include <vector>

#include "core/values/config.h"
#include "core/values/lanes.h"
#include "test/support/check.h"

namespace headrace::test {

// What the clients of the storage simulation may expect of lanes, rates and pauses, as far as they
// can tell. Labels are numbers that rise, and times are on the wall clock.
class LanePromises {
 public:
  struct Start {
    std::string channel;
    std::string label;
    // Its client, subscription and number.
    std::tuple<std::uint8_t, std::uint32_t, std::uint64_t> delivery;
    Millis at;
    // The disk has it as no earlier than this.
    Millis stored_at = 0;
  };

  void sent(const std::string& label, LaneChoice lane) {
    lanes_[label] = {std::string(lane.name), lane.priority};
  }
  LaneChoice laneOf(const std::string& label) const {
    const auto found = lanes_.find(label);
    if (found == lanes_.end()) return {};
    return {found->second.first, found->second.second};
  }
  void checkLane(const std::string& label, LaneChoice shown) const {
    check(shown.name == laneOf(label).name && shown.priority == laneOf(label).priority,
          "a message keeps its lane and its priority");
  }

  // It went to the end of this channel, after all that have lower labels.
  void tookPlace(const std::string& label, const std::string& channel) { places_[label] = channel; }
  void mayMove(const std::string& label) { places_.erase(label); }

  void pauseSent(const std::string& channel) { paused_.insert(channel); }
  void pauseConfirmed(const std::string& channel) { surely_stored_.insert(channel); }
  void resumeSent(const std::string& channel) {
    paused_.erase(channel);
    surely_stored_.erase(channel);
  }
  bool isPaused(const std::string& channel) const { return paused_.contains(channel); }

  // A redrive or a resume is yet to be applied, and nobody will know when it is.
  void loseTrack() { has_lost_track_ = true; }

  void commitBegan(Millis now) { commit_began_at_ = now; }
  void commitEnded() { stored_at_ = commit_began_at_; }

  // Returns true if it has followed another of a lane that keeps its order.
  bool started(Start start, const Rule& rule) {
    check(has_lost_track_ || !isPaused(start.channel), "a paused channel starts nothing");
    start.stored_at = stored_at_;
    if (rule.starts.hasRate()) count(start, "", rule.starts);
    const LaneChoice lane = laneOf(start.label);
    if (lane.name.empty()) return false;
    if (rule.lane_starts.hasRate()) count(start, lane.name, rule.lane_starts);
    const auto place = places_.find(start.label);
    if (rule.lane_starts.concurrency != 1 || has_lost_track_ || place == places_.end() ||
        place->second != start.channel)
      return false;
    std::uint64_t& last = last_started_[{start.channel, std::string(lane.name), lane.priority}];
    check(std::stoull(start.label) >= last, "a lane's messages start in order");
    return std::exchange(last, std::stoull(start.label)) != 0;
  }

  void gaveBack(std::uint8_t client, std::uint32_t subscription, std::uint64_t first_unseen) {
    for (auto& entry : starts_) {
      std::erase_if(entry.second, [&](const Start& start) {
        return start.delivery >= std::tuple(client, subscription, first_unseen) &&
               start.delivery <= std::tuple(client, subscription, UINT64_MAX);
      });
    }
  }

  // What the disk is sure to have at a restart.
  struct Kept {
    bool confirmed_changes;
    bool attempts;
    bool starts_of_lanes;
    // It was closed on purpose.
    bool times;
  };

  void restarted(Kept kept) {
    if (has_lost_track_) places_.clear();
    if (std::exchange(has_lost_track_, false) || !kept.confirmed_changes) surely_stored_.clear();
    paused_ = surely_stored_;
    if (!kept.attempts) last_started_.clear();
    for (auto& [gate, starts] : starts_) {
      if (!kept.attempts || (!gate.second.empty() && !kept.starts_of_lanes)) starts.clear();
      for (Start& start : starts) {
        if (!kept.times) start.at = start.stored_at;
      }
    }
  }

  // How often a start has taken the last room of a rate.
  std::uint64_t full_windows = 0;

 private:
  void count(const Start& start, std::string_view lane, const StartLimits& limits) {
    std::vector<Start>& starts = starts_[{start.channel, std::string(lane)}];
    std::erase_if(starts,
                  [&](const Start& old) { return old.at + limits.rate_per_ms <= start.at; });
    starts.push_back(start);
    check(starts.size() <= limits.rate_max, "no window has more starts than its rate allows");
    if (starts.size() == limits.rate_max) ++full_windows;
  }

  std::map<std::string, std::pair<std::string, int>> lanes_;
  std::map<std::string, std::string> places_;
  // By channel, lane and priority.
  std::map<std::tuple<std::string, std::string, int>, std::uint64_t> last_started_;
  // By channel and lane, which is empty for the channel's own rate.
  std::map<std::pair<std::string, std::string>, std::vector<Start>> starts_;
  std::set<std::string> paused_;
  std::set<std::string> surely_stored_;
  bool has_lost_track_ = false;
  Millis commit_began_at_ = 0;
  Millis stored_at_ = 0;
};

}  // namespace headrace::test
