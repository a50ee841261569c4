#include "core/operations/durability.h"

#include <string>
#include <utility>
#include <vector>

#include "core/operations/channels.h"
#include "core/operations/keys.h"
#include "core/operations/log_writing.h"
#include "core/operations/moves.h"
#include "core/operations/rebuilding.h"
#include "core/operations/replacing.h"
#include "core/operations/sending.h"
#include "core/operations/storing.h"
#include "core/operations/subscriptions.h"

namespace headrace {
namespace {

constexpr Millis kRetryFullDiskMs = 250;

// Calls `visit` with each span that waits for the transaction, made loose.
template <typename Visit>
void takeStoring(Core& core, Transaction& transaction, std::uint64_t end_number, Visit visit) {
  for (Channel* channel : std::exchange(transaction.channels, {})) {
    --channel->transactions;
    touch(core, *channel);
    for (Span* span = channel->storing.front(); span && span->number < end_number;
         span = channel->storing.front()) {
      visit(detach(core, *span, whole(*span)));
    }
  }
}

void refuseStoring(Core& core, Transaction& transaction) {
  const std::vector<Channel*> channels = transaction.channels;
  takeStoring(core, transaction, UINT64_MAX,
              [&](Span& span) { finish(core, span, Fate::Refused); });
  for (Channel* channel : channels) reviewDuplicates(core, *channel);
}

void tell(Core& core, const DeferredAnswer& answer, const Refusal* failure) {
  const auto client = core.clients.find(answer.client);
  if (client != core.clients.end()) answer.tell(client->second.sink, failure);
}

// Refuses every send that is not stored, those made since the commit began too.
void undo(Core& core, Transaction& failed) {
  Transaction& open = core.transactions.open;
  for (Transaction* transaction : {&open, &failed}) {
    restoreWindows(core, *transaction);
    restoreSerials(core, *transaction);
  }
  refuseStoring(core, failed);
  refuseStoring(core, open);
  noteNotWritten(core, failed);
  dropNewRecords(core, failed);
  dropNewRecords(core, open);

  const bool is_full = core.transactions.result.state == DiskState::Full;
  const Refusal refused = cannotStore(core);
  const Refusal unknown(Code::OutcomeUnknown, core.transactions.result.problem +
                                                  " This may or may not outlast a restart.");
  std::vector<DeferredAnswer> kept;
  for (DeferredAnswer& answer : failed.answers) {
    // Without the sends, the next commit may fit: a purge must be able to make room.
    if (is_full && !answer.is_send && !std::exchange(answer.was_retried, true)) {
      kept.push_back(std::move(answer));
    } else {
      tell(core, answer, is_full && answer.is_send ? &refused : &unknown);
    }
  }
  for (DeferredAnswer& answer : open.answers) {
    if (answer.is_send) {
      tell(core, answer, &refused);
    } else {
      kept.push_back(std::move(answer));
    }
  }
  open.answers = std::move(kept);
}

}  // namespace

void acceptOnceStored(Core& core, Span& span) {
  Channel& channel = *span.channel;
  Span* last = channel.storing.back();
  const bool is_listed = last && last->number == core.transactions.open_number;
  if (!is_listed) {
    core.transactions.open.channels.push_back(&channel);
    ++channel.transactions;
  }
  store(core, span);
  channel.storing_count += span.count;
  core.counters.waiting += span.count;
  if (is_listed && canMerge(*last, span)) return core.pool.absorb(*last, span);
  span.state = SpanState::Storing;
  span.number = core.transactions.open_number;
  channel.storing.insert(span);
}

void deliverOnceStored(Core& core, Subscription& subscription, Span& span) {
  Transaction& open = core.transactions.open;
  const std::uint64_t number = core.transactions.open_number;
  if (std::exchange(subscription.listed_in, number) != number)
    open.subscriptions.emplace_back(subscription.client.serial, subscription.id);
  // A span that is not stored may have to keep its place behind one that is.
  open.has_changes = true;
  hold(core, span, subscription, SpanState::Reserved);
  storeChange(core, span);
}

void answerOnceStored(Core& core, DeferredAnswer answer) {
  core.transactions.open.answers.push_back(std::move(answer));
}

void confirmOnceStored(Core& core, const Client& client, Ticket ticket, std::uint32_t first,
                       std::uint32_t count) {
  const auto confirm = [ticket, first, count](ClientSink& sink, const Refusal* failure) {
    if (failure) return sink.refused(ticket, first, count, *failure);
    sink.waiting(ticket, first + count);
  };
  answerOnceStored(core, {.client = client.serial, .tell = confirm, .is_send = true});
}

void confirmReplacementOnceStored(Core& core, const Client& client, Ticket ticket,
                                  const Span& span) {
  const auto confirm = [&core, ticket, id = span.entry->stored_id](ClientSink& sink,
                                                                   const Refusal* failure) {
    if (failure) return sink.refused(ticket, 0, 1, *failure);
    if (core.transactions.replacers.contains(id)) return sink.replaced(ticket);
    sink.waiting(ticket, 1);
  };
  answerOnceStored(core, {.client = client.serial, .tell = confirm, .is_send = true});
}

bool areAllChangesStored(const Core& core) {
  const Transactions& transactions = core.transactions;
  return !transactions.journal || (!transactions.committing && !transactions.open.has_changes &&
                                   transactions.result.is_stored);
}

Millis nextCommit(const Core& core) {
  const Transactions& transactions = core.transactions;
  if (!transactions.journal || transactions.committing) return kNever;
  if (!transactions.open.empty()) return core.now;
  const CommitResult& last = transactions.result;
  if (last.state == DiskState::Failed)
    return core.pool.blocks().in(BlockList::Unused).empty() ? kNever : core.now;
  return last.is_stored && needsUpkeep(core) ? core.now : transactions.retry_at;
}

bool hasMoreToCommit(const Core& core) {
  return core.transactions.committing || !core.transactions.open.empty() ||
         (core.transactions.result.is_stored && canResumePostponed(core));
}

void commit(Core& core) {
  if (nextCommit(core) > core.now) return;
  Transactions& transactions = core.transactions;
  Transaction& transaction = transactions.committing.emplace(std::exchange(transactions.open, {}));
  ++transactions.open_number;
  for (const SubscriptionKey& key : transaction.subscriptions) {
    if (Subscription* subscription = findSubscription(core, key))
      subscription->committing_end = subscription->next_number + subscription->reserved_count;
  }
  transaction.began_at = core.now;
  transaction.request.confirms = !transaction.answers.empty();
  transaction.request.checks_space = diskBytes(core) > core.config.max_memory_bytes;
  transaction.request.wanted_bytes = roomForCompaction(core);
  transaction.request.has_met_damage = core.paging.has_met_damage;
  writeTransaction(core, transaction);
  core.counters.memory_bytes += transaction.copied_bytes;
  transactions.journal->commit(transaction.request);
}

void noteDiskStatus(Core& core, const CommitResult& status) {
  core.transactions.result = status;
  const bool lacks_room = status.state == DiskState::Full ||
                          (status.state == DiskState::Working &&
                           (status.is_short_of_space || !core.entries.postponed().empty()));
  core.transactions.retry_at = lacks_room ? core.now + kRetryFullDiskMs : kNever;
  allowCompaction(core);
}

void committed(Core& core, const CommitResult& result) {
  Transactions& transactions = core.transactions;
  Transaction transaction = std::move(*transactions.committing);
  transactions.committing.reset();
  // The rest of it may fit without its sends, and in the reserve.
  const bool is_worth_retrying = canStore(core) || transaction.request.adds;
  noteDiskStatus(core, result);
  core.counters.memory_bytes -= transaction.copied_bytes;

  if (result.is_stored) {
    noteWritten(core, transaction);
    transactions.stored_number = transactions.open_number;
    takeStoring(core, transaction, transactions.open_number, [&](Span& span) {
      const StoredId id = span.entry->stored_id;
      if (accept(core, span)) transactions.replacers.insert(id);
    });
    for (const DeferredAnswer& answer : transaction.answers) tell(core, answer, nullptr);
    if (!transactions.replacers.empty()) transactions.replacers = {};
  } else {
    undo(core, transaction);
    if (is_worth_retrying) transactions.open.has_changes = true;
  }
  // Consumers can drain a channel even if their attempts could not be stored.
  for (const SubscriptionKey& key : transaction.subscriptions) {
    Subscription* subscription = findSubscription(core, key);
    if (!subscription) continue;
    subscription->committed_end = subscription->committing_end;
    transactions.deliverable.push_back(key);
  }
  transaction.blocks.clear();
  publishUsage(core);
}

}  // namespace headrace
