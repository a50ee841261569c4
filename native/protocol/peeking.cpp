#include "protocol/peeking.h"

#include <algorithm>
#include <deque>
#include <memory>
#include <string>
#include <vector>

#include "core/operations/paging.h"
#include "core/operations/peek.h"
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
    wire::MessageState state;
    // Of its first message.
    Millis due;
  };

  void findSpans() {
    spans_.clear();
    position_after_ = 0;
    const Channel* channel = core_.channels.find(channel_);
    if (!channel) return;
    std::uint64_t count = 0;
    std::uint64_t bytes = 0;
    for (const Span* span : spansFrom(*channel, cursor_, limit_)) {
      if (count >= limit_ || bytes >= kBytesPerPage) {
        position_after_ = span->position;
        return;
      }
      count += span->position + span->count - std::max(span->position, cursor_);
      if (span->position >= cursor_) bytes += span->bytes;
      Shown& shown =
          spans_.emplace_back(Shown{viewOf(core_.pool, *span), wire::MessageState::Queued, kNever});
      if (span->holder) shown.state = wire::MessageState::InFlight;
      if (span->state != SpanState::Delayed) continue;
      shown.state = wire::MessageState::Delayed;
      shown.due = span->scheduled ? span->accepted_at : core_.timers.dueOf(*span);
    }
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
      ++cursor_;
    }
    return true;
  }

  void addRow(const Shown& shown, const RecordCursor& record, Millis later_ms) {
    const Span& span = *shown.span;
    flatbuffers::Offset<wire::FailureRow> failure_row;
    if (span.details && span.details->failure) {
      const Failure& failure = *span.details->failure;
      const auto channel = builder_.CreateSharedString(failure.channel);
      const auto error = builder_.CreateSharedString(std::string(textOfError(failure.error)));
      failure_row = wire::CreateFailureRow(builder_, channel,
                                           static_cast<wire::FailureReason>(failure.reason), error,
                                           failure.deliveries, static_cast<double>(failure.at));
    }
    const std::uint32_t length = record.header().length;
    const auto body = builder_.CreateVector(record.body(), sizeOf(length));
    const Millis due_at = shown.due == kNever ? 0 : core_.toWallClock(shown.due + later_ms);
    rows_.push_back(wire::CreateMessageRow(builder_, length, body, shown.state, span.deliveries,
                                           static_cast<double>(due_at), failure_row));
  }

  Core& core_;
  const std::string channel_;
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
