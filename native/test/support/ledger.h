#pragma once

#include <map>
#include <string>
#include <tuple>
#include <vector>

#include "test/support/audit.h"

namespace headrace::test {

// The simulation's model: what was sent, and what the applications saw. A body starts with its
// message's index here.
class Ledger {
 public:
  enum class Fate : std::uint8_t { Accepted, Refused, Unknown };

  std::size_t size() const { return entries_.size(); }

  // Those with the same `lane`, unless it is 0, must keep their order.
  std::string send(std::size_t sender, const std::string& target, std::size_t padding,
                   std::uint32_t lane = 0) {
    entries_.push_back({sender, target, padding, lane});
    return bodyOf(entries_.size() - 1);
  }

  // A refusal is final, whatever becomes of the link afterwards.
  void mark(std::size_t index, Fate fate) {
    if (entries_.at(index).fate != Fate::Refused) entries_.at(index).fate = fate;
  }

  // `is_late` says that the broker has ended the reader's link, and may have served another since.
  void consume(const std::string& channel, const std::string& body, bool may_repeat, bool is_late) {
    const std::size_t index = std::stoul(body);
    check(body == bodyOf(index), "a body arrives as it was sent");
    Entry& entry = entries_.at(index);
    check(entry.target == channel || entry.target == "room", "a message stays in its channel");
    check(++entry.seen[channel] == 1 || may_repeat, "a message is consumed at most once");
    ++consumed;
    // Only a lane, or a channel with one subscriber, has one order.
    if (is_late || (!isProcessChannel(channel) && (entry.lane == 0 || may_repeat))) return;
    std::size_t& next = next_index_[{channel, entry.sender, entry.lane}];
    check(index >= next, "one sender's messages keep their order");
    next = index + 1;
  }

  void checkNothingLost(const std::string& channel) const {
    for (const Entry& entry : entries_) {
      if (entry.target != channel || entry.fate != Fate::Accepted) continue;
      check(entry.seen.contains(channel), "an accepted message arrives");
    }
  }

  void checkRefusalsHeld() const {
    for (const Entry& entry : entries_) {
      check(entry.fate != Fate::Refused || entry.seen.empty(), "a refused message never arrives");
    }
  }

  std::uint64_t consumed = 0;

 private:
  struct Entry {
    std::size_t sender;
    std::string target;
    std::size_t padding;
    std::uint32_t lane;
    Fate fate = Fate::Accepted;
    std::map<std::string, int> seen = {};
  };

  std::string bodyOf(std::size_t index) const {
    return std::to_string(index) +
           std::string(entries_.at(index).padding, static_cast<char>('a' + index % 26));
  }

  std::vector<Entry> entries_;
  std::map<std::tuple<std::string, std::size_t, std::uint32_t>, std::size_t> next_index_;
};

}  // namespace headrace::test
