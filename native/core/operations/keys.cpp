#include "core/operations/keys.h"

#include <memory>
#include <string>
#include <utility>

#include "core/operations/storing.h"

namespace headrace {
namespace {

void removeIfUnused(Core& core, KeyedMessage& key) {
  if (!key.span && core.timers.dueOf(key) == kNever) core.keys.erase(key);
}

}  // namespace

bool isKeyInUse(const Core& core, const Channel& channel, std::string_view key) {
  const KeyedMessage* found = core.keys.find(KeyedMessage::nameOf(channel.name, key));
  // Timers fire a slice at a time, and so may be late.
  return found && (found->span || core.timers.dueOf(*found) > core.now);
}

KeyedMessage& openKey(Core& core, std::string_view channel, std::string_view key) {
  std::string name = KeyedMessage::nameOf(channel, key);
  KeyedMessage* found = core.keys.find(name);
  return found ? *found
               : core.keys.add(std::make_unique<KeyedMessage>(core.counters, std::move(name)));
}

void claimKey(Core& core, const Channel& channel, std::string_view key, Span& span) {
  KeyedMessage& claimed = openKey(core, channel.name, key);
  claimed.span = &span;
  span.keyed = &claimed;
  endDedupeWindow(core, claimed);
  if (channel.rule.dedupe_ms == 0) return;
  const Millis ends_at = after(core.now, channel.rule.dedupe_ms);
  core.timers.set(claimed, ends_at);
  if (channel.rule.is_durable) {
    core.transactions.open.keys.push_back(claimed.name);
    store(core, claimed);
  }
}

void releaseKey(Core& core, Span& span) {
  KeyedMessage& key = *std::exchange(span.keyed, nullptr);
  key.span = nullptr;
  removeIfUnused(core, key);
}

void endDedupeWindow(Core& core, KeyedMessage& key) {
  core.timers.cancel(key);
  unstore(core, key);
  removeIfUnused(core, key);
}

}  // namespace headrace
