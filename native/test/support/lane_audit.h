#pragma once

#include <algorithm>
#include <cstdint>
#include <unordered_map>
#include <vector>

#include "core/model/core.h"
#include "core/operations/keys.h"
#include "core/operations/turns.h"
#include "test/support/check.h"

namespace headrace::test {

// Works out from a channel's lists which of its messages may start, and holds its gates, its lanes
// and their index to that.
class LaneAudit {
 public:
  // `lanes` are all of the channel's.
  LaneAudit(const Core& core, const Channel& channel, const std::vector<const Lane*>& lanes)
      : core_(core), channel_(channel), index_(channel.lane_index.get()) {
    for (const Span& span : channel.storing) add(span);
    for (const SpanQueue* waiting : channel.waitingLists()) {
      for (const Span& span : *waiting) add(span);
    }
    for (const Subscription& subscription : channel.subscriptions) {
      for (const Span& span : subscription.held) add(span);
      for (const Span& span : subscription.reserved) add(span);
    }
    check(channel.gate || channel.kind != ChannelKind::Queue || !channel.rule.starts.any(),
          "a channel with limits has a gate");
    if (channel.gate) auditGate(*channel.gate, whole_);
    check(index_ || lanes.empty(), "a channel with lanes has an index");
    if (index_) auditIndex(lanes);
  }

  // The span that is to start next, or null if none may.
  const Span* next() const {
    if (channel_.gate && (channel_.gate->is_paused || roomOf(*channel_.gate, whole_) == 0))
      return nullptr;
    return index_ ? nextToStart(channel_) : channel_.queue.front();
  }

  // Of the names of the lanes, once for each stored message.
  std::uint64_t stored_name_bytes = 0;

 private:
  struct Tally {
    void add(const Span& span) {
      count += span.count;
      if (span.holder) running += span.count;
      if (span.state == SpanState::Reserved) reserved += span.count;
      if (span.state == SpanState::Queued) queued += span.count;
    }

    std::uint64_t count = 0;
    std::uint64_t running = 0;
    std::uint64_t reserved = 0;
    std::uint64_t queued = 0;
    // Spans that others must not pass.
    std::uint64_t placed = 0;
    std::uint64_t blocked_sends = 0;
  };

  bool hasPlace(const Span& span) const {
    if (span.state == SpanState::Queued) return true;
    const bool waits = span.state == SpanState::Delayed || span.state == SpanState::Withheld;
    return waits && !span.scheduled && !laneOf(span).name.empty() &&
           channel_.rule.lane_starts.concurrency == 1;
  }

  void add(const Span& span) {
    whole_.add(span);
    check(span.in_lane_queue.linked() == (index_ && hasPlace(span)),
          "a span is in the index just while it has a place");
    check(index_ || !span.lane_queue, "a message with a lane has an index");
    if (!index_) return;
    const LaneQueue& queue = queueOf(span);
    Tally& tally = queues_[&queue];
    tally.add(span);
    tally.placed += hasPlace(span) ? 1 : 0;
    if (!queue.lane) return;
    check(&queue.lane->channel == &channel_, "a message is in a lane of its own channel");
    lanes_[queue.lane].add(span);
    if (span.isStored()) stored_name_bytes += queue.lane->name.size() * span.count;
    if (span.replacement == Replacement::Behind && hasPlace(span)) auditReplacement(span);
  }

  // Otherwise it could block the very job that it waits for.
  void auditReplacement(const Span& span) const {
    const std::vector<KeyRef> all =
        messagesWith(core_, findKey(core_, channel_.name, span.keys->key(span.first_key)));
    check(std::any_of(all.begin(), all.end(),
                      [&](KeyRef other) {
                        return other.span().replacement == Replacement::None &&
                               other.span().position < span.position;
                      }),
          "a replacement that blocks its lane waits for an earlier job");
  }

  static std::uint64_t roomOf(const Gate& gate, const Tally& tally) {
    const auto left = [](std::uint64_t limit, std::uint64_t used) {
      return limit == UINT32_MAX ? limit : limit - std::min(limit, used);
    };
    return std::min(left(gate.limits.concurrency, tally.running),
                    left(gate.limits.rate_max, gate.starts.count() + tally.reserved));
  }

  void auditGate(const Gate& gate, const Tally& tally) const {
    check(!gate.limits.any() || (gate.running == tally.running && gate.reserved == tally.reserved),
          "a gate counts what is running");
    std::uint64_t starts = 0;
    Millis oldest = kNever;
    for (const RecentStarts::Slice& slice : gate.starts.slices()) {
      check(slice.count > 0 && slice.at <= core_.now, "a start is in the past");
      starts += slice.count;
      oldest = std::min(oldest, slice.at);
    }
    check(starts == gate.starts.count(), "a gate counts its recent starts");
    check(core_.timers.dueOf(gate) == after(oldest, gate.limits.rate_per_ms),
          "a start counts for just as long as its window");
    check(!channel_.rule.is_durable || gate.isStored() || (!gate.is_paused && starts == 0),
          "a pause and recent starts are stored");
  }

  void auditIndex(const std::vector<const Lane*>& lanes) {
    for (const BlockedSend& blocked : channel_.blocked_sends) add(blocked, false);
    for (const BlockedSend& blocked : index_->blocked_sends) add(blocked, true);
    std::uint64_t occupied = 0;
    auditQueue(index_->plain, UINT32_MAX);
    for (const Lane* lane : lanes) {
      auditLane(*lane);
      if (lane->count > 0 && !lane->name.empty()) ++occupied;
    }
    check(queues_.empty(), "a message's queue belongs to a lane");
    check(index_->lane_count == lanes.size() && index_->occupied_count == occupied,
          "an index counts its lanes");
    check(index_->startable_count == startable_ &&
              index_->held_back_by_rate + index_->held_back_by_concurrency == held_back_,
          "an index counts what can start and what cannot");
    for (std::size_t rank = 0; rank < kPriorities; ++rank) {
      const LaneIndex::Turns& turns = index_->turns.at(rank);
      check(turns.empty() == ((index_->waiting_priorities >> rank & 1U) == 0),
            "an index knows which priorities wait");
      for (const LaneQueue& queue : turns) {
        check(kMaxPriority - queue.priority == static_cast<int>(rank),
              "a queue takes turns with those of its priority");
        --ready_queues_;
      }
    }
    check(ready_queues_ == 0, "only the queues of lanes take turns");
  }

  void add(const BlockedSend& blocked, bool awaits_lane) {
    check(blocked.awaits_lane == awaits_lane, "a blocked send is in the list that it names");
    const bool has_capacity =
        !blocked.lane_name.empty() && channel_.rule.lane_capacity != UINT32_MAX;
    check(has_capacity ? blocked.lane && blocked.lane->name == blocked.lane_name
                       : !blocked.lane && !awaits_lane,
          "a blocked send knows its lane");
    if (!has_capacity) return;
    Tally& tally = lanes_[blocked.lane];
    ++tally.blocked_sends;
    if (blocked.lane->blocked_sends.front() == &blocked) {
      check(!awaits_lane || tally.count >= channel_.rule.lane_capacity,
            "no sender waits in vain at a lane");
    } else {
      check(awaits_lane, "the sends of a lane do not pass each other");
    }
  }

  void auditLane(const Lane& lane) {
    const Tally& tally = lanes_[&lane];
    check(core_.lanes.find(channel_, lane.name) == &lane, "a lane is found by its name");
    check(lane.count == tally.count && lane.blocked_sends.size() == tally.blocked_sends,
          "a lane counts its messages and its senders");
    check(tally.count > 0 || tally.blocked_sends > 0 || lane.starts.count() > 0,
          "an unused lane is gone");
    auditGate(lane, tally);
    for (const LaneQueue& queue : lane.queues) {
      check(queue.count > 0 && queue.count == queues_[&queue].count, "a queue counts its messages");
      auditQueue(queue, lane.name.empty() ? UINT32_MAX : roomOf(lane, tally));
    }
  }

  void auditQueue(const LaneQueue& queue, std::uint64_t room) {
    const Tally tally = queues_[&queue];
    queues_.erase(&queue);
    check(queue.queued_count == tally.queued && queue.spans.size() == tally.placed,
          "a queue has its spans");
    std::uint64_t next_position = 0;
    for (const Span& span : queue.spans) {
      check(&queueOf(span) == &queue && span.position >= next_position, "a lane is in order");
      next_position = span.position + span.count;
    }
    const bool is_blocked = tally.queued == 0 || queue.spans.front()->state != SpanState::Queued;
    const std::uint64_t startable = is_blocked ? 0 : std::min(room, tally.queued);
    check(queue.startable_count == startable && queue.in_turns.linked() == (startable > 0),
          "a queue takes turns just while it can start a message");
    startable_ += startable;
    held_back_ += startable == 0 ? tally.queued : 0;
    ready_queues_ += startable > 0 ? 1 : 0;
  }

  const Core& core_;
  const Channel& channel_;
  const LaneIndex* index_;
  Tally whole_;
  std::unordered_map<const Lane*, Tally> lanes_;
  std::unordered_map<const LaneQueue*, Tally> queues_;
  std::uint64_t startable_ = 0;
  std::uint64_t held_back_ = 0;
  std::uint64_t ready_queues_ = 0;
};

}  // namespace headrace::test
