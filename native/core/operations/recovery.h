#pragma once

#include <cstdint>
#include <unordered_map>
#include <utility>
#include <vector>

#include "core/model/core.h"
#include "core/operations/key_recovery.h"
#include "core/operations/reclaiming.h"

// The start and the stop of a broker that has a data directory.
namespace headrace {

// Puts all that was stored into a new core, whatever its limits. It reads no sealed block.
class Recovery {
 public:
  Recovery(Core& core, Journal& journal);
  Recovery(const Recovery&) = delete;
  Recovery& operator=(const Recovery&) = delete;
  ~Recovery();

  // Takes the log from its end, so that only the latest record of each entry costs memory. Both
  // throw InconsistentLog.
  void visit(const Record& record, LogPlace place);
  void restore(std::uint64_t log_end);

  // Calls `visit` with each sealed block that a span needs. They then count as checked.
  template <typename Visit>
  void checkBlocks(Visit visit) {
    Blocks& blocks = core_.pool.blocks();
    while (Block* block = blocks.in(BlockList::Unchecked).front()) {
      visit(block->stored_id, block->used);
      blocks.moveTo(*block, BlockList::None);
    }
  }

  // From here on, the core may change what is stored.
  void finish(const CommitResult& status);

 private:
  struct LoadedSpan {
    Span* span;
    Millis retry_at;
    bool was_in_flight;
  };

  // Returns false if a later record of the entry has been seen.
  bool isLatest(StoredId id);
  void load(const SpanRecord& record, LogPlace place);
  void load(const BlockRecord& record, LogPlace place);
  void load(const PieceRecord& record, LogPlace place);
  void load(const KeyRecord& record, LogPlace place);
  void load(const KeyPageRecord& record, LogPlace place);
  void load(const MembershipRecord& record, LogPlace place);
  void load(const GateRecord& record, LogPlace place);
  void load(const ErrorRecord& record, LogPlace place);
  void load(const RemovalRecord& record, LogPlace place);
  void load(const CommitRecord& record, LogPlace place);
  Block& blockWith(StoredId id);
  SharedError errorWith(StoredId id);
  void restoreBlocks();
  void restore(const LoadedSpan& loaded);
  void resumeReplacements();
  void skipPositions();

  Core& core_;
  KeyRecovery keys_;
  SharedError broker_died_;
  bool has_commit_ = false;
  // One bit for each id.
  std::unordered_map<StoredId, std::uint64_t> seen_;
  std::unordered_map<StoredId, BlockPin> blocks_;
  std::unordered_map<StoredId, SharedError> errors_;
  // Those that are not yet in their channels.
  std::vector<LoadedSpan> spans_;
  std::unordered_map<const Span*, FormerHolder> holders_;
  // Those whose lanes were next, the latest first.
  std::vector<const Span*> turns_;
  // Those that are pending, or behind another, in their order.
  std::vector<std::pair<Channel*, std::uint64_t>> replacements_;
  // Those whose last attempt was running when the broker died, by their first position.
  std::vector<std::pair<Channel*, std::uint64_t>> exhausted_;
};

// From here on nothing is delivered.
void stopDelivering(Core& core);
// The broker is being closed on purpose, so what is in flight is not to blame for its end.
void releaseDeliveries(Core& core);

}  // namespace headrace
