#pragma once

#include <cassert>
#include <cstdint>
#include <cstring>
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "core/containers/list.h"
#include "core/containers/timers.h"
#include "core/memory/details.h"
#include "core/memory/entries.h"
#include "core/memory/key_page.h"
#include "core/values/config.h"
#include "core/values/messages.h"

namespace headrace {

struct Appender;
struct Channel;
struct Chunk;
struct LaneQueue;
struct Subscription;

// It is apart from its span, so that one which is not stored pays only for a pointer.
struct SpanEntry : Entry {
  explicit SpanEntry(Span& own_span) : Entry(EntryKind::Span), span(own_span) {}

  Span& span;
};

enum class SpanState : std::uint8_t {
  Loose,
  // Sent to a durable channel, and accepted once it is stored.
  Storing,
  Queued,
  Delayed,
  // It is due, and must not run beside another message. It counts as queued.
  Withheld,
  // Given to a subscription, and delivered once the attempt is stored.
  Reserved,
  InFlight,
};

// Why a message leaves its channel.
enum class Fate : std::uint8_t { Consumed, Expired, Dropped, Purged, Refused, Moved };

// What a message may have brought down during its last attempt.
enum class Poison : std::uint8_t { None, Worker, Broker };

// What is left to do for a message that was sent to replace those with its key. The values are
// stored.
enum class Replacement : std::uint8_t {
  None,
  // It takes their place once it is accepted.
  Pending,
  // One of them was running, and it waits for that to leave the channel.
  Behind,
};

// Consecutive messages of one chunk that share a TTL and a history. Queues hold spans and not
// messages, so that most operations cost the same for one message as for a thousand.
struct Span : Timer {
  Span() : Timer(TimerKind::Span) {}

  Millis expiry() const { return after(accepted_at, ttl_ms); }

  bool isStored() const { return entry != nullptr; }

  SpanState state = SpanState::Loose;
  Poison maybe_poison = Poison::None;
  // It was sent with a delay, which ends at `accepted_at`.
  bool scheduled = false;
  Hook<Span> in_queue;
  Hook<Span> in_chunk;

  Chunk* chunk = nullptr;
  std::uint32_t offset = 0;
  std::uint32_t count = 0;
  // Of the bodies alone.
  std::uint32_t bytes = 0;
  std::uint32_t deliveries = 0;
  // At most how long after the first message the last one came. With 0, stamps do not count.
  std::uint32_t spread_ms = 0;
  // Its records' stamps tell when each came, relative to the others. A move ends that.
  bool has_true_stamps : 1 = true;
  // A subscriber has had it, and so may still refer to its position.
  bool was_held : 1 = false;
  // A bit for each OrderedSpans that has it in its index.
  std::uint8_t indexed_in = 0;
  // Only a span of one message has another value.
  Replacement replacement = Replacement::None;
  // The number of its first message's key in `keys`.
  std::uint8_t first_key = 0;

  Channel* channel = nullptr;
  Subscription* holder = nullptr;
  // Of the first message: when it came, its place in the channel's order, and its delivery number.
  // While it is being stored, `number` is that of its transaction.
  Millis accepted_at = 0;
  std::uint64_t position = 0;
  std::uint64_t number = 0;
  Millis ttl_ms = kNever;
  // This and a record's stamp add up to when it was sent, on the wall clock. 0 if that is not
  // known.
  Millis stamp_origin = 0;
  // By how much its position rose when it came due.
  std::uint64_t due_shift = 0;
  // The call that a request belongs to; 0 for other messages.
  std::uint64_t call = 0;
  SpanEntry* entry = nullptr;
  // Null unless its messages have keys.
  KeyPage* keys = nullptr;
  std::shared_ptr<const Details> details;
  // Null unless its messages have a lane or a priority.
  LaneQueue* lane_queue = nullptr;
  Hook<Span> in_lane_queue;
  // When a rate counted the attempt that is running, or kNever.
  Millis started_at = kNever;
};

// Null unless they are dead letters.
inline const Failure* failureOf(const Span& span) {
  return span.details && span.details->failure ? &*span.details->failure : nullptr;
}

// Of a span that has keys.
inline KeySet keySetOf(const Span& span) { return keySetOf(span.first_key, span.count); }

inline void dropKeys(Span& span) { std::erase(std::exchange(span.keys, nullptr)->spans, &span); }

inline constexpr std::uint32_t kMinChunkBytes = 64;
// Only a record that is larger by itself gets more.
inline constexpr std::uint32_t kMaxChunkBytes = 64 * kKiB;

// Records, end to end. It lives while a span uses it. Unless it is a block, it is one allocation:
// this header, and then `capacity` bytes.
struct Chunk {
  // Null while a block is on the disk alone.
  std::uint8_t* data = nullptr;
  List<Span, &Span::in_chunk> spans;
  Hook<Chunk> in_sparse;
  Appender* appender = nullptr;
  // The group that its messages were sent to, if any.
  std::shared_ptr<const std::string> group;
  // Never reused, unlike the address.
  std::uint64_t serial = 0;
  // The sum over its spans, so a shared record counts once for each.
  std::uint64_t live_bytes = 0;
  Millis sparse_since = 0;
  std::uint32_t capacity = 0;
  std::uint32_t used = 0;
  bool is_block = false;
};

// A span without them is cold: it can move and end, but not be read. Nor can it be split, unless
// it has keys.
inline bool hasBodies(const Span& span) { return span.chunk->data != nullptr; }

// A subscriber cannot hold it, since settling a part of it would read its records.
inline bool needsBodies(const Span& span) { return span.count > 1 && !hasBodies(span); }

// Where a channel or group writes next. It does not keep the chunk alive.
struct Appender {
  Appender() = default;
  Appender(const Appender&) = delete;
  Appender& operator=(const Appender&) = delete;
  ~Appender() { close(); }

  void close() {
    if (open) open->appender = nullptr;
    open = nullptr;
  }
  void moveTo(Chunk& chunk) {
    close();
    open = &chunk;
    chunk.appender = this;
  }

  Chunk* open = nullptr;
};

// Walks a span's messages. The caller counts them.
class RecordCursor {
 public:
  explicit RecordCursor(const Span& span) : at_(span.chunk->data + span.offset) {
    assert(hasBodies(span));
  }

  RecordHeader header() const {
    RecordHeader header{};
    std::memcpy(&header, at_, kRecordBytes);
    return header;
  }
  const std::uint8_t* body() const { return at_ + kRecordBytes; }
  void advance() { at_ += kRecordBytes + sizeOf(header().length); }

 private:
  const std::uint8_t* at_;
};

constexpr std::uint32_t storedBytes(Portion portion) {
  return portion.bytes + portion.count * kRecordBytes;
}

inline Portion whole(const Span& span) { return {span.count, span.bytes}; }

// The longest prefix within the limits whose messages were accepted at most `within_ms` after
// the first.
inline Portion measure(const Span& span, std::uint64_t max_count,
                       std::uint64_t max_bytes = UINT64_MAX, Millis within_ms = kNever) {
  if (within_ms >= span.spread_ms) within_ms = kNever;
  if (span.count <= max_count && span.bytes <= max_bytes && within_ms == kNever) return whole(span);
  Portion portion;
  RecordCursor cursor(span);
  const std::uint32_t first_stamp = cursor.header().stamp;
  for (; portion.count < span.count && portion.count < max_count; cursor.advance()) {
    const RecordHeader header = cursor.header();
    const std::uint32_t bytes = portion.bytes + sizeOf(header.length);
    if (bytes > max_bytes || static_cast<Millis>(header.stamp - first_stamp) > within_ms) break;
    portion = {portion.count + 1, bytes};
  }
  return portion;
}

// The first messages of a span that has keys, and so need not be in memory.
inline Portion measureByKeys(const Span& span, std::uint32_t count) {
  Portion portion{count, 0};
  for (std::uint32_t index = 0; index < count; ++index)
    portion.bytes += sizeOf(span.keys->header(span.first_key + index).length);
  return portion;
}

// The longest prefix of at most `max_count` messages that were sent at one time.
inline Portion measureOneStamp(const Span& span, std::uint32_t max_count) {
  Portion portion;
  RecordCursor cursor(span);
  const std::uint32_t stamp = cursor.header().stamp;
  for (; portion.count < max_count && cursor.header().stamp == stamp; cursor.advance())
    portion = {portion.count + 1, portion.bytes + sizeOf(cursor.header().length)};
  return portion;
}

}  // namespace headrace
