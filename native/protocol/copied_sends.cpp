#include "protocol/copied_sends.h"

#include <cstdint>

#include "cluster/bridge_ops.h"
#include "core/operations/durability.h"
#include "core/operations/group_sending.h"
#include "protocol/checks.h"
#include "wire/ops.h"

namespace headrace {
namespace {

bool applyCopy(Core& core, const Link& bridge_link, const Command& copy) {
  if (copy.kind() != wire::OpKind::GroupSend) return false;
  try {
    checkCommand(core.config, bridge_link, copy);
    const ops::GroupSend op{copy};
    return groupSend(core, op.group(), copy.messages, op.ttlMs());
  } catch (const Refusal&) {
    return false;
  }
}

}  // namespace

void applyGroupCopies(Core& core, const Link& bridge_link, const Command& copies) {
  const bridge_ops::GroupCopies op{copies};
  BatchReader reader;
  try {
    reader.read(op.batch());
  } catch (const Violation&) {
    // The fault is another broker's, and must not end the bridge's link.
    core.counters.uncrossed += op.messages();
    return;
  }
  std::uint64_t storing = 0;
  for (const Command& copy : reader.commands()) {
    const std::uint64_t changes_before = core.transactions.changes;
    if (!applyCopy(core, bridge_link, copy)) {
      core.counters.uncrossed += copy.messages.count();
    } else if (core.transactions.changes != changes_before) {
      storing += copy.messages.count();
    }
  }
  if (storing == 0) return;
  const auto count_if_lost = [&core, storing](ClientSink& /*sink*/, const Refusal* failure) {
    if (failure) core.counters.uncrossed += storing;
  };
  answerOnceStored(core,
                   {.client = bridge_link.client().serial, .tell = count_if_lost, .is_send = true});
}

}  // namespace headrace
