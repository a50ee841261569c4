#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <utility>

#include "core/model/core.h"
#include "core/operations/search.h"

namespace headrace {

// Moves the messages that wait in a channel to another, or each back to where it failed, a bounded
// number at a time. It leaves those that come after its start, those with nowhere to go, and those
// whose lane is full there.
class Redrive {
 public:
  // Throws a Refusal if no message may be moved to the channel.
  using TargetCheck = std::function<void(std::string_view channel)>;

  // Each part that is set leaves out the messages that do not match it.
  struct Choice {
    std::string_view key = {};
    std::optional<MessageId> id = {};
    std::string_view failed_in = {};
  };

  // An empty `target` means where each one failed. A `limit` of 0 means none. Both this and `step`
  // throw Refusal.
  Redrive(const Core& core, std::string_view source, std::string_view target, std::uint64_t limit,
          const Choice& choice, TargetCheck check);

  // Returns true once all is done, or a target is full.
  bool step(Core& core);
  // It needs bodies that are being read.
  bool isWaiting() const { return awaited_.isWaiting() || (search_ && search_->isWaiting()); }
  // Of the messages moved.
  std::uint64_t count() const { return moved_; }

 private:
  void checkTargets(const Core& core, const Channel& source);
  void checkTarget(std::string_view name);
  bool findChosen(Core& core, const Channel* source);
  Span* nextSpan(Core& core, const Channel& source) const;
  std::string_view targetOf(const Core& core, const Span& span) const;
  std::uint64_t roomInLaneOf(const Core& core, const Span& span, const Channel& target);
  bool moveSome(Core& core, Span& span, std::string_view name);

  std::string source_;
  std::string target_;
  std::uint64_t limit_;
  std::string key_;
  std::string failed_in_;
  // Until it has found the one message to move.
  std::optional<Search> search_;
  TargetCheck check_;
  // The last target that passed it.
  std::string checked_;
  // By target and name. None of a lane's later messages may pass one that was left.
  std::set<std::pair<std::string, std::string>> full_lanes_;
  AwaitedSpan awaited_;
  std::uint64_t position_ = 0;
  std::uint64_t end_position_;
  std::uint64_t moved_ = 0;
};

}  // namespace headrace
