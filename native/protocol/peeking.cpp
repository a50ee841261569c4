#include "protocol/peeking.h"

#include <algorithm>
#include <deque>
#include <memory>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "core/operations/paging.h"
#include "core/operations/peek.h"
#include "core/operations/turns.h"
#include "protocol/checks.h"

namespace headrace {
namespace {

constexpr std::uint32_t kMessagesPerPage = 1000;
constexpr std::uint64_t kBytesPerPage = kMiB;
constexpr std::size_t kSpansReadAtOnce = 16;
// More than these may wait only while there is memory for them.
constexpr std::size_t kPeeksWithoutMemory = 16;

class MessagePage {
 public:
  MessagePage(Core& core, const ops::Peek& op)
      : core_(core),
        channel_(op.channel()),
        key_(ops::Choice{op.command}.key()),
        state_(ops::Choice{op.command}.state()),
        cursor_(op.cursor()),
        limit_(std::clamp(op.maxRows(), 1U, kMessagesPerPage)),
        charge_(core.counters, sizeof(MessagePage) + kKiB) {
    findSpans();
  }

  bool needsDisk() const {
    return std::any_of(spans_.begin(), spans_.end(),
                       [](const Shown& shown) { return !hasBodies(*shown.span); });
  }

  // Returns false if it must wait for a load. Throws Refusal.
  bool fill() {
    while (!spans_.empty()) {
      const Span& span = *spans_.front().span;
      if (hasBodies(span)) {
        if (!addRows(spans_.front())) return true;
        spans_.pop_front();
      } else if (blockOf(span).is_damaged) {
        findSpans();
      } else {
        requireReadable(core_, span);
        requestNext();
        return false;
      }
    }
    cursor_ = position_after_;
    return true;
  }

  std::string report() {
    builder_.Finish(wire::CreateReportDirect(builder_, nullptr, nullptr, nullptr,
                                             static_cast<double>(cursor_), nullptr, &rows_));
    return {reinterpret_cast<const char*>(builder_.GetBufferPointer()), builder_.GetSize()};
  }

 private:
  struct Shown {
    SpanView span;
    MessageState state;
    // Empty, or one for each message.
    std::vector<std::string> keys;
    // Of its first message.
    Millis due;
    std::string lane;
    int priority;
    Limit limit;
  };

  void findSpans() {
    spans_.clear();
    position_after_ = 0;
    const Channel* channel = core_.channels.find(channel_);
    if (!channel) return;
    std::uint64_t count = 0;
    std::uint64_t bytes = 0;
    if (!key_.empty()) {
      const KeyRef latest = latestWith(core_, channel_, key_);
      if (!latest) return;
      cursor_ = latest.span().position + latest.indexInSpan();
      return show(latest.span());
    }
    for (const Span* span : spansFrom(*channel, cursor_, limit_, state_)) {
      if (count >= limit_ || bytes >= kBytesPerPage) {
        position_after_ = span->position;
        return;
      }
      count += span->position + span->count - std::max(span->position, cursor_);
      if (span->position >= cursor_) bytes += span->bytes;
      show(*span);
    }
  }

  void show(const Span& span) {
    const MessageState state = stateOf(span);
    Millis due = span.scheduled ? span.accepted_at : core_.timers.dueOf(span);
    if (state != MessageState::Delayed) due = kNever;
    std::vector<std::string> keys;
    if (span.keys)
      forEachNumber(keySetOf(span),
                    [&](std::uint32_t at) { keys.emplace_back(span.keys->key(at)); });
    const LaneChoice lane = laneOf(span);
    spans_.push_back({viewOf(core_.pool, span), state, std::move(keys), due, std::string(lane.name),
                      lane.priority, limitOn(span)});
  }

  // The last one that is requested is read first.
  void requestNext() {
    for (std::size_t index = std::min(spans_.size(), kSpansReadAtOnce); index-- > 0;) {
      if (!hasBodies(*spans_[index].span)) requestBodies(core_, *spans_[index].span);
    }
  }

  // Returns false once the page is full.
  bool addRows(const Shown& shown) {
    const Span& span = *shown.span;
    RecordCursor record(span);
    const std::uint32_t first_stamp = record.header().stamp;
    const bool has_own_times = span.scheduled && span.spread_ms > 0;
    for (std::uint64_t position = span.position; position < span.position + span.count;
         ++position, record.advance()) {
      if (position < cursor_) continue;
      cursor_ = position;
      if (rows_.size() == limit_ || builder_.GetSize() >= kBytesPerPage) return false;
      addRow(shown, record, has_own_times ? record.header().stamp - first_stamp : 0);
      if (!key_.empty()) break;
      ++cursor_;
    }
    return true;
  }

  void addRow(const Shown& shown, const RecordCursor& record, Millis later_ms) {
    const Span& span = *shown.span;
    flatbuffers::Offset<wire::FailureRow> failure_row;
    SharedError last_error = span.details ? span.details->last_error : nullptr;
    if (const Failure* failure = failureOf(span)) {
      const auto channel = builder_.CreateSharedString(failure->channel);
      failure_row = wire::CreateFailureRow(
          builder_, channel, static_cast<wire::FailureReason>(failure->reason),
          sharedText(failure->error), failure->deliveries, static_cast<double>(failure->at));
      if (!last_error) last_error = failure->error;
    }
    const RecordHeader header = record.header();
    const auto body = builder_.CreateVector(record.body(), sizeOf(header.length));
    const auto error = last_error ? sharedText(last_error) : 0;
    const auto key = shown.keys.empty() ? 0 : bytesOf(shown.keys[cursor_ - span.position]);
    const auto lane = shown.lane.empty() ? 0 : bytesOf(shown.lane);
    const Millis due_at = shown.due == kNever ? 0 : core_.toWallClock(shown.due + later_ms);
    const wire::MessageId id(static_cast<double>(cursor_), header.stamp, span.scheduled);
    rows_.push_back(wire::CreateMessageRow(
        builder_, header.length, body, static_cast<wire::MessageState>(shown.state),
        span.deliveries, static_cast<double>(due_at), failure_row, &id, key,
        static_cast<double>(core_.sentAt(span, header.stamp)), error, lane,
        static_cast<std::int8_t>(shown.priority), static_cast<wire::Limit>(shown.limit)));
  }

  flatbuffers::Offset<flatbuffers::Vector<std::uint8_t>> bytesOf(std::string_view text) {
    return builder_.CreateVector(reinterpret_cast<const std::uint8_t*>(text.data()), text.size());
  }

  flatbuffers::Offset<flatbuffers::String> sharedText(const SharedError& error) {
    return builder_.CreateSharedString(std::string(textOfError(error)));
  }

  Core& core_;
  const std::string channel_;
  // With a key, the page has that message alone.
  const std::string key_;
  const std::optional<MessageState> state_;
  // Of the next message to show, and in the end of the next page.
  std::uint64_t cursor_;
  const std::uint32_t limit_;
  std::deque<Shown> spans_;
  // Of the first message after those, or 0.
  std::uint64_t position_after_ = 0;
  flatbuffers::FlatBufferBuilder builder_;
  std::vector<flatbuffers::Offset<wire::MessageRow>> rows_;
  const MemoryCharge charge_;
};

// Returns false if it must wait for a load.
bool answerLate(Link& link, Ticket ticket, MessagePage& page) {
  try {
    if (!page.fill()) return false;
    requireRoomForResult(link);
    link.result(ticket, page.report());
  } catch (const Refusal& refusal) {
    link.refused(ticket, 0, 0, refusal);
  }
  return true;
}

}  // namespace

void peek(Core& core, Link& link, Ticket ticket, const ops::Peek& op) {
  const auto page = std::make_shared<MessagePage>(core, op);
  if (!page->needsDisk()) {
    page->fill();
    return link.result(ticket, page->report());
  }
  if (core.paging.waiters.size() >= kPeeksWithoutMemory && core.freeMemory() == 0)
    throw core.outOfMemory();
  link.storing(ticket, 0, false);
  workWithBodies(core, [&core, serial = link.client().serial, ticket, page] {
    const auto client = core.clients.find(serial);
    return client == core.clients.end() ||
           answerLate(static_cast<Link&>(client->second.sink), ticket, *page);
  });
}

}  // namespace headrace
