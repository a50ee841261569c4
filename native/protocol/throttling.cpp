#include "protocol/throttling.h"

#include "core/operations/channels.h"
#include "core/operations/keys.h"
#include "core/operations/paging.h"
#include "wire/ops.h"

namespace headrace {
namespace {

// The client's other ops wait too, so a disk that is stuck must not hold it up for long.
constexpr Millis kMaxThrottleMs = 2000;

class AwaitCommit final : public LongOp {
 public:
  AwaitCommit(const Transactions& transactions, Millis until)
      : transactions_(transactions), ended_(endedCommits()), until_(until) {}

  bool step() override { return true; }
  Millis nextStep() const override { return endedCommits() > ended_ ? 0 : until_; }

 private:
  std::uint64_t endedCommits() const {
    return transactions_.open_number - (transactions_.committing ? 1 : 0);
  }

  const Transactions& transactions_;
  const std::uint64_t ended_;
  const Millis until_;
};

bool isDurableSend(const Core& core, const Command& command) {
  if (command.kind() == wire::OpKind::GroupSend) {
    const Group* group = core.groups.find(command.name);
    return group && group->durable_members > 0;
  }
  return (command.kind() == wire::OpKind::Send || ops::Send{command}.isJob()) &&
         ruleFor(core.config, command.name, ChannelKind::Queue).is_durable;
}

}  // namespace

std::unique_ptr<LongOp> throttle(Core& core, const Command& command) {
  const Transactions& transactions = core.transactions;
  const Transaction* running = transactions.committing ? &*transactions.committing : nullptr;
  if (transactions.open.blocks.empty() && (!running || running->blocks.empty())) return nullptr;
  // A block's buffer may be twice its records, and is copied as it grows.
  const std::uint64_t bytes =
      kMaxChunkBytes +
      std::uint64_t{2} * storedBytes({command.messages.count(), command.messages.bytes()}) +
      2 * memoryFor(ops::Send{command}.keys(), command.messages);
  if (bytes <= core.freeMemory() || !isDurableSend(core, command)) return nullptr;
  freeMemoryFor(core, bytes);
  const Millis until = (running ? running->began_at : core.now) + kMaxThrottleMs;
  if (bytes <= core.freeMemory() || until <= core.now) return nullptr;
  return std::make_unique<AwaitCommit>(transactions, until);
}

}  // namespace headrace
