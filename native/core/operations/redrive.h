#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <string_view>

#include "core/model/core.h"

namespace headrace {

// Moves the messages that wait in a channel to another, or each back to where it failed, a bounded
// number at a time. It leaves those that come after its start, and those with nowhere to go.
class Redrive {
 public:
  // Throws a Refusal if no message may be moved to the channel.
  using TargetCheck = std::function<void(std::string_view channel)>;

  // An empty `target` means where each one failed. A `limit` of 0 means none. Both this and `step`
  // throw Refusal.
  Redrive(const Core& core, std::string_view source, std::string_view target, std::uint64_t limit,
          TargetCheck check);

  // Returns true once all is done, or a target is full.
  bool step(Core& core);
  // It needs bodies that are being read.
  bool isWaiting() const;
  // Of the messages moved.
  std::uint64_t count() const { return moved_; }

 private:
  void checkTargets(const Core& core, const Channel& source);
  void checkTarget(std::string_view name);
  void await(Core& core, const Span& span);
  Span* nextSpan(const Channel& source, std::uint64_t position) const;
  std::string_view targetOf(const Core& core, const Span& span) const;
  bool moveSome(Core& core, Span& span, std::string_view name);

  std::string source_;
  std::string target_;
  std::uint64_t limit_;
  TargetCheck check_;
  // The last target that passed it.
  std::string checked_;
  SpanView awaited_;
  std::uint64_t position_ = 0;
  std::uint64_t end_position_;
  std::uint64_t moved_ = 0;
};

}  // namespace headrace
