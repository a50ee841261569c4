#pragma once

#include <algorithm>
#include <functional>
#include <map>
#include <set>
#include <string>
#include <vector>

#include "test/support/audit.h"
#include "test/support/simulated_storage.h"

namespace headrace::test {

// A body starts with a label that is its own, up to the first space.
inline std::string labelOf(std::string_view body) {
  return std::string(body.substr(0, body.find(' ')));
}

// All of a core that is to outlast a restart, read from its lists and not from its journal. Times
// are on the wall clock.
class DurableState {
 public:
  struct Message {
    std::string label;
    std::string description;
    Millis retry_at = 0;
    // Of use only while its core lasts.
    const Subscription* holder = nullptr;
    std::uint64_t delivery = 0;
  };

  DurableState() = default;
  // With `is_closing`, what is in flight is not blamed for the broker's end.
  DurableState(const Core& core, SimulatedStorage& storage, bool is_closing = false)
      : storage_(&storage) {
    for (std::size_t slot = 0; slot < core.channels.slots().slotCount(); ++slot) {
      const Channel* channel = core.channels.slots().at(slot);
      if (channel && channel->rule.is_durable) addChannel(core, *channel, is_closing);
    }
    for (std::size_t slot = 0; slot < core.keys.pages().slotCount(); ++slot) {
      const KeyPage* page = core.keys.pages().at(slot);
      forEachNumber(page ? page->kept() : 0, [&](std::uint32_t number) {
        if (page->windowEnd(number) <= core.now) return;
        windows_.emplace(page->channel + " " + std::string(page->key(number)),
                         core.toWallClock(page->windowEnd(number)));
      });
    }
    for (std::size_t slot = 0; slot < core.replacement_serials.slots().slotCount(); ++slot) {
      const ReplacementSerial* taken = core.replacement_serials.slots().at(slot);
      if (!taken) continue;
      others_.insert("serial " + taken->name + timeOf(core, core.timers.dueOf(*taken)) + " " +
                     std::to_string(taken->serial));
    }
  }

  // Equal for two states that are the same at this time.
  std::string describe(Millis now) const {
    std::string text;
    for (const auto& [name, messages] : channels) {
      for (const Message& message : messages) {
        text.append(name).append(" ").append(message.label).append(message.description);
        if (message.retry_at > now) text += " retry " + std::to_string(message.retry_at);
        text += '\n';
      }
    }
    for (const auto& [key, end] : windows_) {
      if (end > now)
        text.append("key ").append(key).append(" ").append(std::to_string(end)) += '\n';
    }
    for (const std::string& line : others_) text.append(line).append("\n");
    return text;
  }

  // Each channel's messages, in their order.
  std::map<std::string, std::vector<Message>> channels;

 private:
  static std::string timeOf(const Core& core, Millis time) {
    return time == kNever ? " never" : " " + std::to_string(core.toWallClock(time));
  }

  // A full disk stores a failure without its text.
  static std::string storedTextOf(const SharedError& error) {
    const bool is_postponed = error && error->entry_state == EntryState::Postponed;
    return std::string(is_postponed ? kErrorNotKept : textOfError(error));
  }

  static std::string historyOf(const Span& span, bool is_closing) {
    const Details* details = span.details.get();
    std::string error = details ? storedTextOf(details->last_error) : "";
    std::uint32_t deliveries = span.deliveries;
    const Subscription* holder = span.holder;
    const bool may_be_reclaimed = holder && holder->client.can_return;
    if (holder && !may_be_reclaimed) {
      if (is_closing) deliveries = std::min(deliveries, span.channel->rule.max_deliveries - 1);
      if (!is_closing) error = "the broker died";
    }
    if (error.starts_with("The worker died with the broker")) error = "the broker died";
    std::string text = " attempts " + std::to_string(deliveries) + " (" + error + ")";
    if (may_be_reclaimed) {
      text += " held by " + holder->client.identity.name + " " + std::to_string(holder->id) + " " +
              std::to_string(span.number - span.position);
      if (isAbsent(holder->client) ? span.maybe_poison == Poison::None : is_closing)
        text += " released";
    } else if (holder ? !is_closing : span.maybe_poison != Poison::None) {
      text += " suspect";
    }
    text += " replacement " + std::to_string(static_cast<int>(span.replacement));
    if (span.scheduled) text += " scheduled";
    const LaneChoice lane = laneOf(span);
    if (!lane.isPlain())
      text.append(" lane ").append(lane.name) += " " + std::to_string(lane.priority);
    if (details && details->failure) {
      const Failure& failure = *details->failure;
      text += " failed in " + failure.channel + " (" + storedTextOf(failure.error) + ")";
      for (const Millis number :
           {static_cast<Millis>(failure.reason), Millis{failure.deliveries}, failure.at})
        text += " " + std::to_string(number);
    }
    return text;
  }

  void addChannel(const Core& core, const Channel& channel, bool is_closing) {
    std::map<std::uint64_t, const Span*> spans;
    const auto collect = [&](const auto& list) {
      for (const Span& span : list) spans[span.position] = &span;
    };
    for (const SpanQueue* list :
         {&channel.storing, &channel.queue, &channel.delayed, &channel.withheld})
      collect(*list);
    for (const Subscription& subscription : channel.subscriptions) {
      collect(subscription.held);
      collect(subscription.reserved);
    }
    for (const auto& entry : spans)
      addSpan(core, *entry.second, historyOf(*entry.second, is_closing));
    if (channel.isPaused()) others_.insert("paused " + channel.name);
    for (const Membership& membership : channel.memberships) {
      others_.insert("member " + channel.name + " of " + *membership.group.shared_name + " " +
                     std::to_string(membership.capacity) +
                     timeOf(core, core.timers.dueOf(membership)));
    }
  }

  void addSpan(const Core& core, const Span& span, std::string history) {
    const bool backs_off = span.state == SpanState::Delayed && !span.scheduled;
    Chunk chunk;
    chunk.data = span.chunk->data;
    std::string group = span.chunk->group ? *span.chunk->group : "";
    std::vector<std::uint8_t> records;
    if (!hasBodies(span)) {
      const BlockRead read = storage_->inspect(blockOf(span), records);
      check(read.outcome == ReadOutcome::Intact, "a cold block is on the disk");
      chunk.data = records.data();
      if (read.origin.starts_with(kGroupOrigin)) group = read.origin.substr(1);
    }
    if (!group.empty()) history += " group " + group;
    Span view;
    view.chunk = &chunk;
    view.offset = span.offset;
    RecordCursor cursor(view);
    const std::uint32_t first_stamp = cursor.header().stamp;
    for (std::uint32_t index = 0; index < span.count; ++index, cursor.advance()) {
      const std::string_view body(reinterpret_cast<const char*>(cursor.body()),
                                  sizeOf(cursor.header().length));
      const Millis accepted_at =
          span.accepted_at + (span.spread_ms == 0 ? 0 : cursor.header().stamp - first_stamp);
      std::string own = history;
      if (span.keys) own.append(" key ").append(span.keys->key(span.first_key + index));
      channels[span.channel->name].push_back(
          {labelOf(body),
           " #" + std::to_string(std::hash<std::string_view>()(body)) + timeOf(core, accepted_at) +
               timeOf(core, after(accepted_at, span.ttl_ms)) + " sent " +
               std::to_string(core.sentAt(span, cursor.header().stamp)) + own,
           backs_off ? core.toWallClock(core.timers.dueOf(span)) : 0, span.holder,
           span.number + index});
    }
  }

  SimulatedStorage* storage_ = nullptr;
  std::multimap<std::string, Millis> windows_;
  std::set<std::string> others_;
};

}  // namespace headrace::test
