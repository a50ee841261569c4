#pragma once

#include <cstdint>
#include <stdexcept>
#include <string_view>
#include <variant>

#include "core/memory/details.h"
#include "core/memory/entries.h"
#include "core/memory/span.h"

// What the log says. Times are on the stored clock, which runs as the core's does and goes on from
// one run to the next. Each record borrows its texts.
namespace headrace {

// Consecutive messages of a block, and all that has happened to them.
struct SpanRecord {
  bool operator==(const SpanRecord&) const = default;

  StoredId id = 0;
  StoredId block = 0;
  std::uint32_t offset = 0;
  std::uint32_t count = 0;
  std::uint32_t bytes = 0;
  std::uint64_t position = 0;
  // If it is scheduled, when its first message is due.
  Millis accepted_at = 0;
  std::uint32_t spread_ms = 0;
  std::string_view channel = {};
  // Of its one message, if that is in no page.
  std::string_view key = {};
  Millis ttl_ms = kNever;
  bool scheduled = false;

  std::uint32_t deliveries = 0;
  bool in_flight = false;
  bool maybe_poison = false;
  // The end of a wait between attempts, or 0.
  Millis retry_at = 0;
  StoredId last_error = 0;

  // Empty unless they are dead letters. The rest is as in a Failure.
  std::string_view failed_in = {};
  bool failed_in_group_queue = false;
  FailureReason failure_reason = FailureReason::Attempts;
  StoredId failure_error = 0;
  std::uint32_t failure_deliveries = 0;
  Millis failed_at = 0;

  // As in a Span.
  Millis stamp_origin = 0;
  // The id of the client that may reclaim them, or empty. Without `in_flight`, the broker was
  // closed on purpose.
  std::string_view holder = {};
  std::uint32_t subscription = 0;
  std::uint64_t delivery = 0;
  Replacement replacement = Replacement::None;
  // The page that has its keys, or 0, and the number of the first.
  StoredId key_page = 0;
  std::uint32_t first_key = 0;
  std::string_view lane = {};
  int priority = 0;
  // Its lane was next to take a turn, ahead of one with an older message.
  bool has_turn = false;
};

// A block is sealed, and has a row.
struct BlockRecord {
  StoredId id = 0;
  std::uint32_t bytes = 0;
};

// The next records of a block that is not sealed.
struct PieceRecord {
  StoredId id = 0;
  std::uint32_t offset = 0;
  std::string_view origin = {};
  std::string_view data = {};
};

// The keys of a page that are in use.
struct KeyPageRecord {
  StoredId id = 0;
  // A bit for each.
  std::uint64_t numbers = 0;
  std::string_view channel = {};
  // See stored_keys.h.
  std::string_view data = {};
};

// A dedupe window that is in no page or, with a `replacement`, a ReplacementSerial.
struct KeyRecord {
  StoredId id = 0;
  std::string_view channel = {};
  std::string_view key = {};
  Millis expires_at = 0;
  std::uint64_t replacement = 0;
};

struct MembershipRecord {
  StoredId id = 0;
  std::string_view group = {};
  std::string_view channel = {};
  Millis expires_at = kNever;
  std::uint32_t capacity = 0;
};

// A channel's pause, and the starts that count against its rate or against that of one lane.
struct GateRecord {
  StoredId id = 0;
  std::string_view channel = {};
  std::string_view lane = {};
  bool is_paused = false;
  // See stored_starts.h.
  std::string_view starts = {};
};

// It needs no removal: a start drops one that no span refers to.
struct ErrorRecord {
  StoredId id = 0;
  std::string_view text = {};
};

struct RemovalRecord {
  StoredId id = 0;
};

// Ends each commit. Records after the last one do not count.
struct CommitRecord {
  std::uint64_t number = 0;
  // The log before this position is not needed.
  std::uint64_t keep_from = 1;
  StoredId next_id = 1;
  // The stored clock and the wall clock, read together.
  Millis time = 0;
  Millis wall_time = 0;
};

// The order gives each its number in the log.
using Record = std::variant<SpanRecord, BlockRecord, PieceRecord, KeyRecord, MembershipRecord,
                            ErrorRecord, RemovalRecord, CommitRecord, KeyPageRecord, GateRecord>;

// The records are intact, and do not fit together.
class InconsistentLog : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

inline void requireConsistent(bool holds) {
  if (!holds) throw InconsistentLog("its records do not fit together");
}

// A block's origin is the channel that its messages were sent to, or this and their group.
inline constexpr char kGroupOrigin = '*';

// Stands in for the text of an error that was not kept.
inline constexpr std::string_view kErrorNotKept =
    "The error was not kept, because the broker's memory or disk was full.";

}  // namespace headrace
