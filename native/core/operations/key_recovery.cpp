#include "core/operations/key_recovery.h"

#include <algorithm>
#include <utility>

#include "core/model/stored_keys.h"
#include "core/operations/keys.h"
#include "core/operations/replacing.h"
#include "core/operations/storing.h"

namespace headrace {
namespace {

template <typename Visit>
void forEachPage(Core& core, Visit visit) {
  const SlotTable<KeyPage>& pages = core.keys.pages();
  for (std::size_t slot = 0; slot < pages.slotCount(); ++slot) {
    if (KeyPage* page = pages.at(slot)) visit(*page);
  }
}

}  // namespace

KeyPage& KeyRecovery::pageWith(StoredId id, std::string_view channel) {
  KeyPage*& page = pages_[id];
  if (!page) page = &core_.keys.addPage(channel);
  requireConsistent(page->channel == channel);
  return *page;
}

void KeyRecovery::load(const KeyPageRecord& record, LogPlace place) {
  KeyPage& page = pageWith(record.id, record.channel);
  core_.entries.loaded(page, record.id, place);
  std::size_t bytes = 0;
  requireConsistent(forEachStoredKey(
      record, [&](std::uint32_t, const StoredKey& key) { bytes += key.text.size(); }));
  page.reserve(static_cast<std::uint32_t>(std::popcount(record.numbers)), bytes);
  forEachStoredKey(record, [&](std::uint32_t number, const StoredKey& key) {
    page.add(number, key.text, key.window_end == 0 ? 0 : core_.fromStoredClock(key.window_end),
             key.header);
  });
  page.account();
}

// A conversion and a salvage store each key by itself. The first commit stores them in pages.
KeyRef KeyRecovery::addLoose(std::string_view channel, std::string_view text, Millis window_end,
                             RecordHeader header) {
  requireConsistent(!text.empty() && text.size() <= UINT8_MAX);
  KeyPage*& page = new_pages_[std::string(channel)];
  if (!page || page->room() == 0) store(core_, *(page = &core_.keys.addPage(channel)));
  const KeyRef key{page, page->nextNumber()};
  page->add(key.number, text, window_end, header);
  page->account();
  return key;
}

void KeyRecovery::load(const KeyRecord& record, LogPlace place) {
  if (record.replacement > 0) return loadSerial(core_, record, place);
  addLoose(record.channel, record.key, core_.fromStoredClock(record.expires_at), {});
  core_.entries.removed.push_back(record.id);
}

void KeyRecovery::load(const SpanRecord& record, Span& span) {
  NewKeys keys{nullptr, record.first_key, span.count};
  if (record.key_page != 0) {
    keys.page = &pageWith(record.key_page, record.channel);
  } else if (!record.key.empty()) {
    requireConsistent(span.count == 1);
    const KeyRef key = addLoose(record.channel, record.key, 0, {span.bytes, 0});
    keys = {key.page, key.number, 1};
    storeChange(core_, span);
  }
  if (!keys.page) return;
  requireConsistent(std::uint64_t{keys.first} + keys.count <= KeyPage::kMaxKeys);
  giveKeys(span, keys);
}

void KeyRecovery::restoreWindows() {
  std::exchange(pages_, {});
  forEachPage(core_, [&](KeyPage& page) {
    const KeyTable::Namer name_of(page.channel);
    forEachNumber(page.kept(), [&](std::uint32_t number) {
      const Millis end = page.windowEnd(number);
      if (end <= core_.now) return;
      const KeyTable::Name name = name_of(page.key(number));
      const KeyRef first = core_.keys.find(name);
      if (!first) return core_.keys.index(name, {&page, number}, {});
      // A salvage can bring back a record that was out of date.
      first.page->setWindowEnd(first.number, std::max(end, first.windowEnd()));
      page.setWindowEnd(number, 0);
    });
  });
}

void KeyRecovery::restore(const Span& span) {
  KeyPage& page = *span.keys;
  const KeySet numbers = keySetOf(span);
  requireConsistent((page.kept() & ~page.with_message & numbers) == numbers);
  // The lengths are not checked yet, and could overflow the sum of `measureByKeys`.
  std::uint64_t bytes = 0;
  forEachNumber(numbers,
                [&](std::uint32_t number) { bytes += sizeOf(page.header(number).length); });
  requireConsistent(bytes == span.bytes);
  page.with_message |= numbers;
  indexKeys(core_, span);
}

void KeyRecovery::finish() {
  forEachPage(core_, [&](KeyPage& page) { tidyKeys(core_, page); });
}

}  // namespace headrace
