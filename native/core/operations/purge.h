#pragma once

#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>

#include "core/model/core.h"

// A purge removes messages, those in flight included. Requests are left alone.
namespace headrace {

// Returns the number of messages removed.
std::uint64_t purge(Core& core, std::string_view name);

// Purges the channels that match, and dissolves the groups, a bounded number at a time.
class PurgeAll {
 public:
  explicit PurgeAll(std::string_view pattern) : pattern_(pattern) {}

  // Returns true once all is done.
  bool step(Core& core);
  static bool isWaiting() { return false; }
  // Of the messages removed.
  std::uint64_t count() const { return removed_; }

 private:
  bool purgeSome(Core& core, const SlotTable<Channel>& table, std::size_t& slot);
  bool dissolveSome(Core& core);

  std::string pattern_;
  std::size_t channel_slot_ = 0;
  std::size_t group_queue_slot_ = 0;
  std::size_t group_slot_ = 0;
  std::uint64_t removed_ = 0;
  std::int64_t work_left_ = 0;
};

}  // namespace headrace
