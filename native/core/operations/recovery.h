#pragma once

#include <cstdint>
#include <utility>
#include <vector>

#include "core/model/core.h"

// The start and the stop of a broker that has a data directory.
namespace headrace {

// Puts all that was stored into a new core, whatever its limits.
class Recovery final : public StoreVisitor {
 public:
  Recovery(Core& core, Journal& journal);

  void visit(const StoredRun& run, const Messages& messages, const Attempts& attempts) override;
  void visit(const StoredKey& key) override;
  void visit(const StoredMembership& membership) override;
  // `next_id` is above every id that the store has used.
  void finish(StoredId next_id);

 private:
  void restore(Span& span, const Attempts& attempts);

  Core& core_;
  // Those whose last attempt was running when the broker died, by their first position.
  std::vector<std::pair<Channel*, std::uint64_t>> exhausted_;
};

// From here on nothing is delivered.
void stopDelivering(Core& core);
// The broker is being closed on purpose, so what is in flight is not to blame for its end.
void releaseDeliveries(Core& core);

}  // namespace headrace
