#include "core/memory/key_page.h"

#include <algorithm>
#include <utility>

namespace headrace {

KeyPage::KeyPage(Counters& counters, std::string_view own_channel)
    : Timer(TimerKind::KeyPage),
      Entry(EntryKind::KeyPage),
      channel(own_channel),
      charge_(counters, 0) {
  account();
}

void KeyPage::add(std::uint32_t number, std::string_view key, Millis window_end,
                  RecordHeader header) {
  headers_.resize(slots_.size());
  headers_.push_back(header);
  text_.insert(text_.end(), key.begin(), key.end());
  slots_.push_back({clampWindowEnd(window_end), text_.size()});
  kept_ |= keySetOf(number);
  next_number_ = number + 1;
}

void KeyPage::reserve(std::uint32_t count, std::size_t bytes) {
  slots_.reserve(slots_.size() + count);
  headers_.reserve(slots_.size() + count);
  text_.reserve(text_.size() + bytes);
}

void KeyPage::forget(KeySet numbers) {
  std::vector<Slot> slots;
  std::vector<RecordHeader> headers;
  std::vector<char> text;
  forEachNumber(kept_ & ~numbers, [&](std::uint32_t number) {
    const std::string_view own = key(number);
    text.insert(text.end(), own.begin(), own.end());
    slots.push_back({slots_[indexOf(number)].window_end, text.size()});
    if (!headers_.empty()) headers.push_back(header(number));
  });
  slots_ = std::move(slots);
  headers_ = std::move(headers);
  text_ = std::move(text);
  kept_ &= ~numbers;
  account();
}

void KeyPage::releaseHeaders() {
  std::exchange(headers_, {});
  std::exchange(spans, {});
  account();
}

void KeyPage::account() {
  charge_.set(sizeof(KeyPage) + kIndexedBytes + channel.size() + slots_.capacity() * sizeof(Slot) +
              headers_.capacity() * sizeof(RecordHeader) + text_.capacity());
}

}  // namespace headrace
