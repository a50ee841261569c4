#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "core/model/core.h"
#include "core/operations/search.h"

namespace headrace {

// Purges the one message with an id, or else those with a key, whatever their state.
class Removal {
 public:
  Removal(std::string_view channel, std::string_view key, std::optional<MessageId> id)
      : channel_(channel), key_(key), search_(id) {}

  // Returns true once all is done. Throws Refusal.
  bool step(Core& core);
  bool isWaiting() const { return search_ && search_->isWaiting(); }
  // Of the messages removed.
  std::uint64_t count() const { return removed_; }

 private:
  void remove(Core& core, Span& span);

  std::string channel_;
  std::string key_;
  std::optional<Search> search_;
  std::uint64_t removed_ = 0;
};

}  // namespace headrace
