#include "core/operations/keys.h"

#include <algorithm>
#include <array>
#include <bit>
#include <cassert>
#include <string>
#include <utility>

#include "core/operations/replacing.h"
#include "core/operations/storing.h"

namespace headrace {
namespace {

// A page is written whole each time that it grows, so one that is stored stops at this size.
constexpr std::uint32_t kMaxRewrittenBytes = 1024;
// Every page has unused keys just before its last message leaves, so they are left for a moment.
constexpr Millis kTidyAfterMs = 500;

KeyPage& pageWithRoom(Core& core, Channel& channel, std::uint32_t count) {
  const SlotTable<KeyPage>& pages = core.keys.pages();
  // The slot may have gone to another channel's page.
  KeyPage* last = channel.key_page < pages.slotCount() ? pages.at(channel.key_page) : nullptr;
  if (last && last->is_open && last->channel == channel.name && last->room() >= count &&
      last->log_bytes < kMaxRewrittenBytes)
    return *last;
  KeyPage& page = core.keys.addPage(channel.name);
  page.is_open = true;
  channel.key_page = page.slot;
  return page;
}

KeyRef addKey(KeyPage& page, std::string_view text, Millis window_end, RecordHeader header) {
  const std::uint32_t number = page.nextNumber();
  page.add(number, text, window_end, header);
  page.with_message |= keySetOf(number);
  return {&page, number};
}

void storeGrown(Core& core, KeyPage& page) {
  page.account();
  if (page.isStored()) storeUpkeep(core, page);
}

void moveWindow(Core& core, KeyRef key, Millis end) {
  const bool is_same = std::max(key.windowEnd(), core.now) == std::max(end, core.now);
  key.page->setWindowEnd(key.number, end);
  if (!is_same && key.page->isStored()) storeUpkeep(core, *key.page);
}

// Those that only a window can keep.
KeySet finishedKeys(const KeyPage& page) { return page.kept() & ~page.with_message & ~page.shared; }

Millis lastWindowEnd(const KeyPage& page) {
  Millis end = 0;
  forEachNumber(finishedKeys(page),
                [&](std::uint32_t number) { end = std::max(end, page.windowEnd(number)); });
  return end;
}

// Some of its keys have finished, or have shorter windows. The page may end.
void review(Core& core, KeyPage& page) {
  const Millis end = lastWindowEnd(page);
  if (end <= core.now && finishedKeys(page) == page.kept()) return tidyKeys(core, page);
  if (page.with_message == 0) page.releaseHeaders();
  core.timers.set(page, std::max(end, core.now + (page.with_message == 0 ? 0 : kTidyAfterMs)));
}

// The last message with the key has left. If it was not yet due, it counts as due now.
void shortenWindow(Core& core, KeyRef key, const Channel& channel, Fate fate) {
  const Millis latest_end = fate == Fate::Purged ? 0 : after(core.now, channel.rule.dedupe_ms);
  if (key.windowEnd() > latest_end) moveWindow(core, key, latest_end);
}

void releaseShared(Core& core, KeyRef key, const Channel& channel, Fate fate) {
  const KeyRef first = findKey(core, channel.name, key.text());
  assert(first);
  if (key != first) core.keys.removeLater(first, key);
  if (first.hasMessage() || first.isShared()) return releaseReplacement(core, first);
  shortenWindow(core, first, channel, fate);
  if (first.page != key.page) review(core, *first.page);
}

// A replacement for a key that is in use starts its window anew.
void takeOverWindow(Core& core, const Channel& channel, KeyRef first, KeyRef replacement) {
  if (channel.rule.is_durable) {
    core.transactions.open.windows.push_back(
        {channel.name, std::string(first.text()), first.windowEnd()});
    if (!first.page->isStored()) store(core, *first.page);
  }
  moveWindow(core, first, replacement.windowEnd());
  replacement.page->setWindowEnd(replacement.number, 0);
}

}  // namespace

// Timers fire a slice at a time, and a page's waits for all of its keys.
bool isInUse(const Core& core, KeyRef key) {
  return key && (key.hasMessage() || key.isShared() || key.windowEnd() > core.now);
}

KeyRef findKey(const Core& core, std::string_view channel, std::string_view key) {
  const KeyRef found = core.keys.find(KeyTable::Namer(channel)(key));
  return isInUse(core, found) ? found : KeyRef{};
}

KeyRef firstKeyLike(const Core& core, const Span& span) {
  return findKey(core, span.keys->channel, span.keys->key(span.first_key));
}

std::vector<KeyRef> messagesWith(const Core& core, KeyRef first) {
  std::vector<KeyRef> keys;
  if (first && first.hasMessage()) keys.push_back(first);
  if (first && first.isShared()) {
    const std::list<KeyRef>& later = core.keys.laterThan(first);
    keys.insert(keys.end(), later.begin(), later.end());
  }
  return keys;
}

NewKeys claimKeys(Core& core, Channel& channel, const Messages& messages,
                  const SendOptions& options) {
  KeyPage& page = pageWithRoom(core, channel, 1);
  const std::uint32_t most = std::min(messages.count(), page.room());
  // The index is far larger than the processor's caches, so the lookups overlap their waits.
  std::array<KeyTable::Name, KeyPage::kMaxKeys> names;
  const KeyTable::Namer name_of(channel.name);
  std::size_t bytes = 0;
  Keys rest = options.keys;
  for (std::uint32_t index = 0; index < most; ++index, rest.drop(1)) {
    core.keys.prefetch(names[index] = name_of(rest.first));
    bytes += rest.first.size();
  }
  page.reserve(most, bytes);

  const Millis dedupe_ms = channel.rule.dedupe_ms;
  const Millis window_end = dedupe_ms == 0 ? 0 : after(core.now + options.delay_ms, dedupe_ms);
  NewKeys added{&page, page.nextNumber(), 0};
  for (; added.count < most; ++added.count) {
    const KeyTable::Name& name = names[added.count];
    const KeyRef found = core.keys.find(name);
    const bool is_in_use = isInUse(core, found);
    if (is_in_use && options.replacement == 0) break;
    const KeyRef key =
        addKey(page, name.text, window_end,
               {messages.lengths[added.count], static_cast<std::uint32_t>(core.now)});
    if (is_in_use) {
      core.keys.addLater(found, key);
      takeOverWindow(core, channel, found, key);
    } else {
      core.keys.index(name, key, found);
    }
  }
  storeGrown(core, page);
  if (channel.rule.is_durable && !page.isStored()) store(core, page);
  return added;
}

void giveKeys(Span& span, NewKeys& keys) {
  span.keys = keys.page;
  span.first_key = static_cast<std::uint8_t>(keys.first);
  keys.page->spans.push_back(&span);
  keys.first += span.count;
  keys.count -= span.count;
}

void indexKeys(Core& core, const Span& span) {
  const KeyTable::Namer name_of(span.keys->channel);
  forEachNumber(keySetOf(span), [&](std::uint32_t number) {
    const KeyRef key{span.keys, number};
    const KeyTable::Name name = name_of(key.text());
    const KeyRef found = core.keys.find(name);
    if (!isInUse(core, found)) return core.keys.index(name, key, found);
    if (found != key) core.keys.addLater(found, key);
  });
}

NewKeys copyKeys(Core& core, const Span& span, Channel& target) {
  // A page is stored with its first span, and one from memory may have to wait for room.
  const bool may_wait =
      target.rule.is_durable && (!span.isStored() || blockOf(span).is_postponable);
  KeyPage& page =
      may_wait ? core.keys.addPage(target.name) : pageWithRoom(core, target, span.count);
  const NewKeys added{&page, page.nextNumber(), span.count};
  forEachNumber(keySetOf(span), [&](std::uint32_t number) {
    addKey(page, std::string(span.keys->key(number)), 0, span.keys->header(number));
  });
  storeGrown(core, page);
  return added;
}

void restoreWindows(Core& core, Transaction& transaction) {
  const std::vector<FormerWindow> windows = std::exchange(transaction.windows, {});
  for (auto former = windows.rbegin(); former != windows.rend(); ++former) {
    const KeyRef key = findKey(core, former->channel, former->key);
    // A purge may have ended it since.
    if (!key || key.windowEnd() == 0) continue;
    moveWindow(core, key, former->end);
    review(core, *key.page);
  }
}

void releaseKeys(Core& core, Span& span, Fate fate) {
  KeyPage& page = *span.keys;
  const KeySet numbers = keySetOf(span);
  forEachNumber(numbers, [&](std::uint32_t number) {
    const KeyRef key{&page, number};
    page.with_message &= ~keySetOf(number);
    if (fate == Fate::Refused) moveWindow(core, key, 0);
    if (key.isShared()) return releaseShared(core, key, *span.channel, fate);
    shortenWindow(core, key, *span.channel, fate);
  });
  dropKeys(span);
  review(core, page);
}

void tidyKeys(Core& core, KeyPage& page) {
  KeySet unused = 0;
  forEachNumber(finishedKeys(page), [&](std::uint32_t number) {
    if (page.windowEnd(number) <= core.now) unused |= keySetOf(number);
  });
  if (unused == page.kept()) {
    core.timers.cancel(page);
    unstore(core, page);
    return core.keys.forget(page, unused);
  }
  // Less would not be worth writing the rest again.
  if (2 * std::popcount(unused) >= std::popcount(page.kept())) {
    core.keys.forget(page, unused);
    if (page.isStored()) storeUpkeep(core, page);
  }
  if (page.with_message == 0) page.releaseHeaders();
  const Millis end = lastWindowEnd(page);
  core.timers.set(page, end > core.now ? end : kNever);
}

}  // namespace headrace
