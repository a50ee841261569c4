#pragma once

#include <cstdint>
#include <list>
#include <string_view>
#include <unordered_map>
#include <vector>

#include "core/containers/hash_index.h"
#include "core/containers/registry.h"
#include "core/memory/key_page.h"
#include "core/memory/span.h"

namespace headrace {

// One key of a page, or none.
struct KeyRef {
  bool operator==(const KeyRef&) const = default;
  explicit operator bool() const { return page != nullptr; }

  std::string_view text() const { return page->key(number); }
  Millis windowEnd() const { return page->windowEnd(number); }
  bool hasMessage() const { return (page->with_message & keySetOf(number)) != 0; }
  bool isShared() const { return (page->shared & keySetOf(number)) != 0; }

  // These three are for a key that has a message.
  Span& span() const;
  std::uint32_t indexInSpan() const { return number - span().first_key; }
  std::uint32_t messageBytes() const { return sizeOf(page->header(number).length); }

  KeyPage* page = nullptr;
  std::uint32_t number = 0;
};

// Owns the pages of keys, and finds a key by its channel and text.
//
// Where a channel has one text several times, the first has the dedupe window, and lasts for as
// long as the later ones have messages. Only it is in the index.
class KeyTable {
 public:
  // A key's text, with the work of hashing it done.
  struct Name {
    std::string_view channel;
    std::string_view text;
    std::uint64_t hash = 0;
  };

  // Makes the names of one channel's keys.
  class Namer {
   public:
    explicit Namer(std::string_view channel);
    Name operator()(std::string_view text) const;

   private:
    std::string_view channel_;
    std::uint64_t seed_;
  };

  explicit KeyTable(Counters& counters)
      : counters_(counters), index_(counters), charge_(counters, 0) {}

  const SlotTable<KeyPage>& pages() const { return pages_; }
  KeyPage& addPage(std::string_view channel);
  // Takes keys that are not shared out of the index and the page. Without any, the page ends.
  void forget(KeyPage& page, KeySet numbers);

  // The first with this name, in use or not.
  KeyRef find(const Name& name) const;
  void prefetch(const Name& name) const { index_.prefetch(name.hash); }
  // `former` is what `find` gave, and is no longer in use.
  void index(const Name& name, KeyRef key, KeyRef former);

  void addLater(KeyRef first, KeyRef later);
  void removeLater(KeyRef first, KeyRef later);
  // In their order. The first must be shared.
  const std::list<KeyRef>& laterThan(KeyRef first) const { return later_.at(valueOf(first)); }

 private:
  static std::uint64_t valueOf(KeyRef key) {
    return std::uint64_t{key.page->slot} * KeyPage::kMaxKeys + key.number;
  }
  KeyRef keyOf(std::uint64_t value) const {
    return {pages_.at(value / KeyPage::kMaxKeys),
            static_cast<std::uint32_t>(value % KeyPage::kMaxKeys)};
  }

  Counters& counters_;
  SlotTable<KeyPage> pages_;
  HashIndex index_;
  std::unordered_map<std::uint64_t, std::list<KeyRef>> later_;
  MemoryCharge charge_;
};

}  // namespace headrace
