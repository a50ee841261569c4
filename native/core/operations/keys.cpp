#include "core/operations/keys.h"

#include <memory>
#include <string>
#include <utility>

#include "core/operations/durability.h"

namespace headrace {
namespace {

void removeIfUnused(Core& core, DedupeKey& key) {
  if (key.unfinished == 0 && core.timers.dueOf(key) == kNever) core.keys.erase(key);
}

}  // namespace

bool isKeyInUse(const Core& core, const Channel& channel, std::string_view key) {
  const DedupeKey* found = core.keys.find(DedupeKey::nameOf(channel.name, key));
  // Timers fire a slice at a time, and so may be late.
  return found && (found->unfinished > 0 || core.timers.dueOf(*found) > core.now);
}

DedupeKey& openKey(Core& core, std::string_view channel, std::string_view key) {
  std::string name = DedupeKey::nameOf(channel, key);
  DedupeKey* found = core.keys.find(name);
  return found ? *found
               : core.keys.add(std::make_unique<DedupeKey>(core.counters, std::move(name)));
}

DedupeKey& claimKey(Core& core, const Channel& channel, std::string_view key) {
  DedupeKey& claimed = openKey(core, channel.name, key);
  ++claimed.unfinished;
  endDedupeWindow(core, claimed);
  if (channel.rule.dedupe_ms == 0) return claimed;
  const Millis ends_at = after(core.now, channel.rule.dedupe_ms);
  core.timers.set(claimed, ends_at);
  if (channel.rule.is_durable) {
    core.transactions.open.keys.push_back(claimed.name);
    claimed.stored_id = store(
        core,
        StoredKey{.channel = channel.name, .key = key, .expires_at = core.toWallClock(ends_at)});
  }
  return claimed;
}

void releaseKey(Core& core, DedupeKey& key) {
  --key.unfinished;
  removeIfUnused(core, key);
}

void endDedupeWindow(Core& core, DedupeKey& key) {
  core.timers.cancel(key);
  if (key.stored_id != 0) unstore(core, std::exchange(key.stored_id, 0), 1);
  removeIfUnused(core, key);
}

}  // namespace headrace
