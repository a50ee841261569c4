#pragma once

#include <algorithm>
#include <map>
#include <set>
#include <string>
#include <vector>

#include "test/support/durable_state.h"

namespace headrace::test {

// What clients were told about durable messages, by label, and what follows from that.
class Promises {
 public:
  void confirmed(const std::string& label, Millis now) { messages_[label].confirmed_at = now; }
  // Or was a duplicate.
  void refused(const std::string& label) {
    check(!messages_[label].has_arrived, "a message that has arrived is not refused");
    messages_[label].is_refused = true;
  }
  // It has a TTL, or was purged, or one of its copies was acknowledged.
  void mayEnd(const std::string& label) { messages_[label].may_end = true; }
  void finished(const std::string& label) { messages_[label].is_finished = true; }

  void arrived(const std::string& label) {
    Record& record = messages_[label];
    require(!record.is_refused, "a refused message never arrives", label);
    require(!record.is_finished, "a finished message is not repeated", label);
    record.has_arrived = true;
  }

  // Only what was confirmed after `safe_until` may be missing.
  void restarted(const DurableState& state, bool was_clean, Millis safe_until) {
    std::set<std::string> present;
    for (const auto& channel : state.channels) {
      for (const DurableState::Message& message : channel.second) present.insert(message.label);
    }
    for (auto& [label, record] : messages_) {
      if (!present.contains(label)) {
        require(record.may_end || record.confirmed_at == kNever || record.confirmed_at > safe_until,
                "a confirmed message returns", label);
        record.may_end = true;
        continue;
      }
      if (!was_clean) record.is_finished = false;
      arrived(label);
    }
  }

 private:
  struct Record {
    Millis confirmed_at = kNever;
    bool is_refused = false;
    bool has_arrived = false;
    bool may_end = false;
    bool is_finished = false;
  };

  static void require(bool holds, const char* what, const std::string& label) {
    if (!holds) check(false, (what + (": " + label)).c_str());
  }

  std::map<std::string, Record> messages_;
};

// The states that were given to the disk, oldest first. A restart must find one of them, whole.
class CommitHistory {
 public:
  explicit CommitHistory(DurableState loaded = {}) { commits_.push_back({std::move(loaded), 0}); }

  void submitted(DurableState state) { commits_.push_back({std::move(state), kNever}); }
  // These three are about the latest.
  void refused() { commits_.pop_back(); }
  void written(Millis now) { commits_.back().written_at = now; }
  void synced() { syncedUpTo(kNever); }

  void syncedUpTo(Millis time) {
    while (commits_.size() > 1 && commits_[1].written_at <= time) {
      commits_.erase(commits_.begin());
      torn_.clear();
    }
  }

  // Checks what a start has loaded, and begins again from that.
  void restarted(const DurableState& state, bool lost_power, Millis now) {
    const std::string loaded = state.describe(now);
    const auto matches = [&](const Commit& commit) { return commit.state.describe(now) == loaded; };
    bool is_found = false;
    for (auto commit = commits_.rbegin(); commit != commits_.rend() && !is_found; ++commit) {
      is_found = matches(*commit);
      if (!is_found && !lost_power && commit->written_at != kNever) break;
    }
    if (!is_found && !(lost_power && std::any_of(torn_.begin(), torn_.end(), matches))) {
      const std::string text = "a restart finds what was stored. It found:\n" + loaded +
                               "The last commit had:\n" + commits_.back().state.describe(now);
      check(false, text.c_str());
    }
    if (!matches(commits_.front())) {
      torn_.clear();
    } else if (lost_power) {
      torn_.insert(torn_.end(), commits_.begin() + 1, commits_.end());
    }
    commits_ = {{state, 0}};
  }

 private:
  struct Commit {
    DurableState state;
    Millis written_at;
  };

  std::vector<Commit> commits_;
  // Power cuts took these before they were synced. The next run writes over the same sectors, so
  // until it syncs, another cut can keep just those that make one of them whole.
  std::vector<Commit> torn_;
};

}  // namespace headrace::test
