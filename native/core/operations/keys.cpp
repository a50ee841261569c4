#include "core/operations/keys.h"

#include <algorithm>
#include <list>
#include <memory>
#include <string>
#include <utility>

#include "core/operations/replacing.h"
#include "core/operations/storing.h"

namespace headrace {
namespace {

// A node of a list, and a part of the list itself.
constexpr std::uint64_t kLaterMessageBytes = 64;

void removeIfUnused(Core& core, KeyedMessage& key) {
  if (!key.span && core.timers.dueOf(key) == kNever) core.keys.erase(key);
}

void moveDedupeWindow(Core& core, KeyedMessage& key, Millis ends_at) {
  core.timers.set(key, ends_at);
  if (key.isStored()) storeUpkeep(core, key);
}

void removeMessage(KeyedMessage& key, Span& span) {
  span.keyed = nullptr;
  if (!key.later_spans) {
    key.span = nullptr;
    return;
  }
  std::list<Span*>& later = *key.later_spans;
  if (key.span == &span) key.span = later.front();
  later.erase(key.span == later.front() ? later.begin()
                                        : std::find(later.begin(), later.end(), &span));
  key.charge.subtract(kLaterMessageBytes);
  if (later.empty()) key.later_spans.reset();
}

}  // namespace

KeyedMessage* findKey(const Core& core, std::string_view channel, std::string_view key) {
  KeyedMessage* found = core.keys.find(KeyedMessage::nameOf(channel, key));
  // Timers fire a slice at a time, and so may be late.
  return found && (found->span || core.timers.dueOf(*found) > core.now) ? found : nullptr;
}

KeyedMessage& openKey(Core& core, std::string_view channel, std::string_view key) {
  std::string name = KeyedMessage::nameOf(channel, key);
  KeyedMessage* found = core.keys.find(name);
  return found ? *found
               : core.keys.add(std::make_unique<KeyedMessage>(core.counters, std::move(name)));
}

std::vector<Span*> messagesWith(const KeyedMessage* key) {
  if (!key || !key->span) return {};
  std::vector<Span*> spans{key->span};
  if (key->later_spans)
    spans.insert(spans.end(), key->later_spans->begin(), key->later_spans->end());
  return spans;
}

void addMessage(KeyedMessage& key, Span& span) {
  span.keyed = &key;
  if (!key.span) {
    key.span = &span;
    return;
  }
  if (!key.later_spans) key.later_spans = std::make_unique<std::list<Span*>>();
  key.later_spans->push_back(&span);
  key.charge.add(kLaterMessageBytes);
}

void claimKey(Core& core, const Channel& channel, std::string_view key, Span& span) {
  KeyedMessage& claimed = openKey(core, channel.name, key);
  addMessage(claimed, span);
  if (channel.rule.dedupe_ms == 0) return endDedupeWindow(core, claimed);
  startDedupeWindow(core, channel, claimed, after(span.accepted_at, channel.rule.dedupe_ms));
}

void startDedupeWindow(Core& core, const Channel& channel, KeyedMessage& key, Millis ends_at) {
  if (channel.rule.is_durable) {
    core.transactions.open.keys.push_back({key.name, core.timers.dueOf(key), key.replacement});
    if (!key.isStored()) store(core, key);
  }
  moveDedupeWindow(core, key, ends_at);
}

void unclaimKeys(Core& core, Transaction& transaction) {
  const std::vector<FormerKey> claimed = std::exchange(transaction.keys, {});
  for (auto former = claimed.rbegin(); former != claimed.rend(); ++former) {
    KeyedMessage* key = core.keys.find(former->name);
    // A purge may have freed it since.
    if (!key || core.timers.dueOf(*key) == kNever) continue;
    key->replacement = former->replacement;
    if (former->ends_at == kNever) {
      endDedupeWindow(core, *key);
    } else {
      moveDedupeWindow(core, *key, former->ends_at);
    }
  }
}

void releaseKey(Core& core, Span& span, Fate fate) {
  KeyedMessage& key = *span.keyed;
  removeMessage(key, span);
  if (key.span) return releaseReplacement(core, key);
  if (fate == Fate::Purged) return endDedupeWindow(core, key);
  // It has left before it was due.
  const Millis latest_end = after(core.now, span.channel->rule.dedupe_ms);
  const Millis end = core.timers.dueOf(key);
  if (end != kNever && end > latest_end) moveDedupeWindow(core, key, latest_end);
  removeIfUnused(core, key);
}

void endDedupeWindow(Core& core, KeyedMessage& key) {
  core.timers.cancel(key);
  unstore(core, key);
  removeIfUnused(core, key);
}

}  // namespace headrace
