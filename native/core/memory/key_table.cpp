#include "core/memory/key_table.h"

#include <algorithm>
#include <functional>
#include <memory>

namespace headrace {
namespace {

// A node of a list, and a part of the list itself.
constexpr std::uint64_t kLaterKeyBytes = 96;

}  // namespace

Span& KeyRef::span() const {
  return **std::find_if(page->spans.begin(), page->spans.end(), [this](const Span* span) {
    return number - span->first_key < span->count;
  });
}

KeyTable::Namer::Namer(std::string_view channel)
    : channel_(channel), seed_(std::hash<std::string_view>()(channel)) {}

KeyTable::Name KeyTable::Namer::operator()(std::string_view text) const {
  return {channel_, text, HashIndex::hashOf(text, seed_)};
}

KeyPage& KeyTable::addPage(std::string_view channel) {
  return pages_.add(std::make_unique<KeyPage>(counters_, channel));
}

void KeyTable::forget(KeyPage& page, KeySet numbers) {
  const Namer name_of(page.channel);
  forEachNumber(numbers, [&](std::uint32_t number) {
    index_.erase(name_of(page.key(number)).hash, valueOf({&page, number}));
  });
  if (numbers == page.kept()) return pages_.erase(page);
  page.forget(numbers);
}

KeyRef KeyTable::find(const Name& name) const {
  const auto found = index_.find(name.hash, [&](std::uint64_t value) {
    const KeyRef key = keyOf(value);
    return key.text() == name.text && key.page->channel == name.channel;
  });
  return found ? keyOf(*found) : KeyRef{};
}

void KeyTable::index(const Name& name, KeyRef key, KeyRef former) {
  if (former) index_.erase(name.hash, valueOf(former));
  index_.insert(name.hash, valueOf(key));
}

void KeyTable::addLater(KeyRef first, KeyRef later) {
  later_[valueOf(first)].push_back(later);
  charge_.add(kLaterKeyBytes);
  first.page->shared |= keySetOf(first.number);
  later.page->shared |= keySetOf(later.number);
}

void KeyTable::removeLater(KeyRef first, KeyRef later) {
  std::list<KeyRef>& all = later_.at(valueOf(first));
  all.erase(std::find(all.begin(), all.end(), later));
  charge_.subtract(kLaterKeyBytes);
  later.page->shared &= ~keySetOf(later.number);
  if (!all.empty()) return;
  later_.erase(valueOf(first));
  first.page->shared &= ~keySetOf(first.number);
}

}  // namespace headrace
