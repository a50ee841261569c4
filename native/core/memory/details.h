#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

#include "core/memory/entries.h"
#include "core/values/counters.h"
#include "core/values/millis.h"

// What only some messages carry.
namespace headrace {

inline constexpr std::size_t kMaxErrorBytes = 1024;

// The text of a failure. It is stored apart from the messages that share it, so that it is written
// once, and so that a full disk can store a failure without it.
struct ErrorText : Entry, std::enable_shared_from_this<ErrorText> {
  ErrorText(Counters& counters, Entries& all_entries, std::string_view own_text)
      : Entry(EntryKind::Error), entries(all_entries), charge(counters, sizeof(ErrorText) + 48) {
    setText(own_text);
  }
  ErrorText(const ErrorText&) = delete;
  ErrorText& operator=(const ErrorText&) = delete;
  ~ErrorText() { entries.forget(*this); }

  // While it has none.
  void setText(std::string_view own_text) {
    text = own_text;
    charge.add(text.size());
  }

  Entries& entries;
  std::string text;
  // A commit has stored it, so the disk has room for it.
  bool is_confirmed = false;
  MemoryCharge charge;
};

// Null stands for an empty text.
using SharedError = std::shared_ptr<ErrorText>;

inline std::string_view textOfError(const SharedError& error) {
  return error ? std::string_view(error->text) : std::string_view();
}

// The values travel on the wire, and are stored.
enum class FailureReason : std::uint8_t { Attempts, Final, Expired, Unreadable };

// Why a message is a dead letter.
struct Failure {
  bool operator==(const Failure&) const = default;

  std::string channel;
  // It failed in a group queue, and `channel` is that queue's pattern.
  bool in_group_queue = false;
  FailureReason reason = FailureReason::Attempts;
  SharedError error;
  std::uint32_t deliveries = 0;
  // On the wall clock.
  Millis at = 0;
};

// Spans share it, so a change makes a new one.
struct Details {
  Details(Counters& counters, std::optional<Failure> own_failure, SharedError error)
      : failure(std::move(own_failure)),
        last_error(std::move(error)),
        charge(counters, sizeof(Details) + 32 + (failure ? failure->channel.size() : 0)) {}

  std::optional<Failure> failure;
  // Why its latest attempt failed.
  SharedError last_error;
  MemoryCharge charge;
};

}  // namespace headrace
