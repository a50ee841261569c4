#include "protocol/claimed_bodies.h"

#include <algorithm>
#include <utility>
#include <vector>

#include "core/operations/ended_attempts.h"
#include "core/operations/reclaiming.h"
#include "core/operations/search.h"
#include "wire/ops.h"

namespace headrace {
namespace {

class AwaitBodies final : public LongOp {
 public:
  explicit AwaitBodies(std::vector<AwaitedSpan> spans) : spans_(std::move(spans)) {}

  bool step() override { return true; }
  Millis nextStep() const override {
    const auto is_waiting = [](const AwaitedSpan& span) { return span.isWaiting(); };
    return std::any_of(spans_.begin(), spans_.end(), is_waiting) ? kNever : 0;
  }

 private:
  std::vector<AwaitedSpan> spans_;
};

std::vector<const Span*> coldSpansFor(Core& core, Client& client, const Command& command) {
  const SubscriptionId id = ops::subscriptionOf(command);
  if (command.kind() == wire::OpKind::Reclaim) return findColdReclaimable(core, client, id);
  std::vector<const Span*> spans;
  if (command.kind() == wire::OpKind::Settle) {
    const Settlement late = ops::Settle{command}.settlement();
    findColdEnded(core, client, id, {late.first, late.first + late.count}, spans);
  }
  return spans;
}

}  // namespace

std::unique_ptr<LongOp> awaitClaimedBodies(Core& core, Client& client, const Command& command) {
  std::vector<AwaitedSpan> awaited;
  for (const Span* span : coldSpansFor(core, client, command)) {
    awaited.emplace_back().await(core, *span);
    // The op does without one that cannot be read.
    if (!awaited.back().isWaiting()) awaited.pop_back();
  }
  return awaited.empty() ? nullptr : std::make_unique<AwaitBodies>(std::move(awaited));
}

}  // namespace headrace
