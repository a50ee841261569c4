#pragma once

#include <functional>
#include <map>
#include <string>
#include <unordered_map>

#include "core/model/core.h"

namespace headrace {

// The part of a start that puts back the keys. Each method may throw InconsistentLog.
class KeyRecovery {
 public:
  explicit KeyRecovery(Core& core) : core_(core) {}

  // These take the latest record of each entry, in any order.
  void load(const KeyPageRecord& record, LogPlace place);
  void load(const KeyRecord& record, LogPlace place);
  void load(const SpanRecord& record, Span& span);

  // Call these in this order, and `restore` for each span in its channel's order.
  void restoreWindows();
  void restore(const Span& span);
  void finish();

 private:
  KeyPage& pageWith(StoredId id, std::string_view channel);
  KeyRef addLoose(std::string_view channel, std::string_view text, Millis window_end,
                  RecordHeader header);

  Core& core_;
  std::unordered_map<StoredId, KeyPage*> pages_;
  // By channel: the new page for keys that were stored outside any.
  std::map<std::string, KeyPage*, std::less<>> new_pages_;
};

}  // namespace headrace
