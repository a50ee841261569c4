#include "core/operations/durability.h"

#include <string>
#include <utility>
#include <vector>

#include "core/operations/channels.h"
#include "core/operations/dispatch.h"
#include "core/operations/keys.h"
#include "core/operations/moves.h"
#include "core/operations/subscriptions.h"

namespace headrace {
namespace {

constexpr Millis kRetryFullDiskMs = 250;

Journal& change(Core& core) {
  core.transactions.open.has_changes = true;
  ++core.transactions.changes;
  return *core.transactions.journal;
}

// Calls `visit` with each span that waits for the transaction, made loose.
template <typename Visit>
void takeStoring(Core& core, Transaction& transaction, StoredId end_id, Visit visit) {
  for (Channel* channel : std::exchange(transaction.channels, {})) {
    --channel->transactions;
    touch(core, *channel);
    for (Span* span = channel->storing.front(); span && span->stored_id < end_id;
         span = channel->storing.front()) {
      visit(detach(core, *span, whole(*span)));
    }
  }
}

void refuseStoring(Core& core, Transaction& transaction) {
  // A purge may have taken the message, and left its key.
  for (const std::string& name : std::exchange(transaction.keys, {})) {
    if (KeyedMessage* key = core.keys.find(name)) endDedupeWindow(core, *key);
  }
  takeStoring(core, transaction, UINT64_MAX,
              [&](Span& span) { finish(core, span, Fate::Refused); });
}

void tell(Core& core, const DeferredAnswer& answer, const Refusal* failure) {
  const auto client = core.clients.find(answer.client);
  if (client != core.clients.end()) answer.tell(client->second.sink, failure);
}

// Refuses every send that is not stored, those made since the commit began too.
void undo(Core& core, Transaction& failed) {
  Transaction& open = core.transactions.open;
  refuseStoring(core, failed);
  refuseStoring(core, open);

  const bool is_full = core.transactions.state == DiskState::Full;
  const Refusal refused = cannotStore(core);
  const Refusal unknown(Code::OutcomeUnknown,
                        core.transactions.problem + " This may or may not outlast a restart.");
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

// Consumers can drain a channel even if their attempts could not be stored.
void deliverReserved(Core& core, const Transaction& transaction) {
  for (const auto& [serial, id] : transaction.subscriptions) {
    const auto client = core.clients.find(serial);
    Subscription* subscription =
        client == core.clients.end() ? nullptr : findSubscription(client->second, id);
    if (!subscription) continue;
    for (Span* span = subscription->reserved.front();
         span && span->number < transaction.end_reservation;
         span = subscription->reserved.front()) {
      deliver(core, *subscription, detach(core, *span, whole(*span)));
    }
    resumeDeliveries(core, client->second);
  }
}

}  // namespace

void store(Core& core, Span& span) {
  span.stored_id = core.transactions.next_id;
  core.transactions.next_id += span.count;
  const Details* details = span.details.get();
  change(core).add({.first = span.stored_id,
                    .channel = span.channel->name,
                    .group = span.chunk->group ? *span.chunk->group : std::string_view(),
                    .key = span.keyed ? span.keyed->key() : std::string_view(),
                    .failure = details && details->failure ? &*details->failure : nullptr,
                    .accepted_at = core.toWallClock(span.accepted_at),
                    .ttl_ms = span.ttl_ms,
                    .scheduled = span.scheduled},
                   span);
}

StoredId store(Core& core, StoredKey key) {
  key.id = core.transactions.next_id++;
  change(core).add(key);
  return key.id;
}

StoredId store(Core& core, StoredMembership membership) {
  membership.id = core.transactions.next_id++;
  change(core).add(membership);
  return membership.id;
}

void unstore(Core& core, StoredId first, std::uint32_t count) { change(core).remove(first, count); }

void storeAttempts(Core& core, const Span& span, const Attempts& attempts) {
  change(core).update(span.stored_id, span.count, attempts);
}

void storeAttempts(Core& core, const Span& span) {
  if (span.stored_id == 0) return;
  storeAttempts(
      core, span,
      {.deliveries = span.deliveries,
       .in_flight = span.holder != nullptr,
       .maybe_poison = span.maybe_poison != Poison::None,
       .due_at = span.state == SpanState::Delayed ? core.toWallClock(core.timers.dueOf(span)) : 0,
       .last_error = span.details ? span.details->last_error : std::string()});
}

Refusal cannotStore(const Core& core) { return {Code::BrokerFull, core.transactions.problem}; }

void acceptOnceStored(Core& core, Span& span) {
  Channel& channel = *span.channel;
  const Span* last = channel.storing.back();
  if (!last || last->stored_id < core.transactions.open_id) {
    core.transactions.open.channels.push_back(&channel);
    ++channel.transactions;
  }
  store(core, span);
  span.state = SpanState::Storing;
  channel.storing.insert(span);
  channel.storing_count += span.count;
  core.counters.waiting += span.count;
}

void deliverOnceStored(Core& core, Subscription& subscription, Span& span) {
  Transaction& open = core.transactions.open;
  const Span* last = subscription.reserved.back();
  if (!last || last->number < core.transactions.open_reservation) {
    open.subscriptions.emplace_back(subscription.client.serial, subscription.id);
  }
  // A span that is not stored may have to keep its place behind one that is.
  open.has_changes = true;
  hold(core, span, subscription, SpanState::Reserved);
  storeAttempts(core, span);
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

Millis nextCommit(const Core& core) {
  const Transactions& transactions = core.transactions;
  if (transactions.committing) return kNever;
  return transactions.open.empty() ? transactions.retry_at : core.now;
}

void commit(Core& core) {
  if (nextCommit(core) > core.now) return;
  Transactions& transactions = core.transactions;
  Transaction& transaction = transactions.committing.emplace(std::exchange(transactions.open, {}));
  transaction.end_id = transactions.open_id = transactions.next_id;
  transaction.end_reservation = transactions.open_reservation = transactions.next_reservation;
  transactions.journal->commit(!transaction.answers.empty());
}

void committed(Core& core, const CommitResult& result) {
  Transactions& transactions = core.transactions;
  Transaction transaction = std::move(*transactions.committing);
  transactions.committing.reset();
  transactions.state = result.state;
  transactions.problem = result.problem;
  transactions.retry_at = result.state == DiskState::Full ? core.now + kRetryFullDiskMs : kNever;
  core.counters.memory_bytes -= transaction.copied_bytes;

  if (result.is_stored) {
    takeStoring(core, transaction, transaction.end_id, [&](Span& span) {
      core.counters.accepted += span.count;
      enqueue(core, span);
    });
    for (const DeferredAnswer& answer : transaction.answers) tell(core, answer, nullptr);
  } else {
    undo(core, transaction);
  }
  deliverReserved(core, transaction);
}

}  // namespace headrace
