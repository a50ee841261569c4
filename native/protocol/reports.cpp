#include "protocol/reports.h"

#include <algorithm>
#include <utility>
#include <vector>

#include "core/operations/gates.h"

namespace headrace {
namespace {

// One query must not hold up the loop, however few names match.
constexpr std::uint64_t kSlotsPerPage = 10'000;

using flatbuffers::FlatBufferBuilder;
using flatbuffers::Offset;

std::string encode(FlatBufferBuilder& builder, Offset<wire::Report> report) {
  builder.Finish(report);
  return {reinterpret_cast<const char*>(builder.GetBufferPointer()), builder.GetSize()};
}

bool isDeadLetter(const Span* span) { return span && failureOf(*span); }

// How many queued messages cannot start now, and what holds back most of them.
std::pair<std::uint32_t, Limit> heldBackIn(const Channel& channel) {
  const Limit limit = limitOn(channel);
  if (limit != Limit::None) return {channel.queued_count, limit};
  const LaneIndex* index = channel.lane_index.get();
  if (!index) return {0, Limit::None};
  const bool is_rate = index->held_back_by_rate > index->held_back_by_concurrency;
  return {index->held_back_by_rate + index->held_back_by_concurrency,
          is_rate ? Limit::LaneRate : Limit::LaneConcurrency};
}

Offset<wire::ChannelRow> rowOf(FlatBufferBuilder& builder, const Channel& channel, Millis now) {
  Millis oldest = channel.queue.empty() ? now : channel.queue.front()->accepted_at;
  if (const Span* withheld = channel.withheld.front())
    oldest = std::min(oldest, withheld->accepted_at);
  bool has_dead_letters = false;
  for (const SpanQueue* waiting : channel.waitingLists())
    has_dead_letters = has_dead_letters || isDeadLetter(waiting->front());
  for (const Subscription& subscription : channel.subscriptions) {
    has_dead_letters = has_dead_letters || isDeadLetter(subscription.held.front());
    if (const Span* held = subscription.held.front()) oldest = std::min(oldest, held->accepted_at);
  }
  const auto [held_back, limit] = heldBackIn(channel);
  return wire::CreateChannelRowDirect(
      builder, channel.name.c_str(), channel.count - channel.in_flight_count,
      channel.in_flight_count, static_cast<double>(channel.bytes), channel.subscriber_count,
      static_cast<double>(now - oldest), channel.delayed_count, has_dead_letters,
      channel.isPaused(), channel.lane_index ? channel.lane_index->occupied_count : 0, held_back,
      held_back > 0 ? static_cast<wire::Limit>(limit) : wire::Limit::None);
}

Offset<wire::StorageRow> rowOf(FlatBufferBuilder& builder, const StorageStatus& status,
                               const Config& config) {
  const bool is_full = status.state == DiskState::Full;
  return wire::CreateStorageRow(
      builder, is_full || status.is_short_of_space, status.state == DiskState::Failed,
      static_cast<double>(status.file_bytes), static_cast<double>(status.busy_ms),
      static_cast<double>(status.commits), static_cast<double>(status.syncs),
      static_cast<double>(status.failed_commits), static_cast<double>(status.stored_bytes),
      static_cast<double>(config.max_disk_bytes), static_cast<double>(status.reads),
      static_cast<double>(status.damaged_messages), status.is_short_of_space && !is_full,
      !status.read_problem.empty());
}

// Visits what matches and the key may see, while `visit` returns true. Returns the next cursor.
template <typename T, typename Visit>
double page(const Registry<T>& registry, const Access& access, std::string_view pattern,
            std::uint64_t cursor, Visit visit) {
  const std::uint64_t end =
      std::min<std::uint64_t>(cursor + kSlotsPerPage, registry.slots().slotCount());
  while (cursor < end) {
    const T* item = registry.slots().at(cursor++);
    if (!item || !matches(pattern, item->name)) continue;
    if ((access.maySend(item->name) || access.maySubscribe(item->name)) && !visit(*item)) break;
  }
  return cursor < registry.slots().slotCount() ? static_cast<double>(cursor) : 0;
}

}  // namespace

std::string statsReport(const Core& core) {
  FlatBufferBuilder builder;
  std::vector<Offset<wire::Counter>> counters;
  counters.reserve(kCounterCatalogue.size());
  for (const NamedCounter& entry : kCounterCatalogue) {
    counters.push_back(wire::CreateCounterDirect(
        builder, entry.name, static_cast<double>(core.counters.*entry.counter)));
  }
  Offset<wire::StorageRow> storage;
  if (const auto& status = core.transactions.storage_status)
    storage = rowOf(builder, status(), core.config);
  return encode(builder, wire::CreateReportDirect(builder, &counters, nullptr, nullptr, 0, nullptr,
                                                  nullptr, storage));
}

std::string channelsReport(const Core& core, const Access& access, std::string_view pattern,
                           std::uint64_t cursor, std::uint32_t limit) {
  FlatBufferBuilder builder;
  std::vector<Offset<wire::ChannelRow>> rows;
  const double next = page(core.channels, access, pattern, cursor, [&](const Channel& channel) {
    if (channel.visible) rows.push_back(rowOf(builder, channel, core.now));
    return rows.size() < std::max(limit, 1U);
  });
  return encode(builder, wire::CreateReportDirect(builder, nullptr, &rows, nullptr, next));
}

std::string groupsReport(const Core& core, const Access& access, std::string_view pattern,
                         std::uint64_t cursor, std::uint32_t limit) {
  FlatBufferBuilder builder;
  std::vector<Offset<wire::GroupRow>> rows;
  const double next = page(core.groups, access, pattern, cursor, [&](const Group& group) {
    rows.push_back(
        wire::CreateGroupRowDirect(builder, group.shared_name->c_str(), group.members.size()));
    return rows.size() < limit;
  });
  return encode(builder, wire::CreateReportDirect(builder, nullptr, nullptr, nullptr, next, &rows));
}

std::string NamesReport::finish() {
  return encode(builder_, wire::CreateReportDirect(builder_, nullptr, nullptr, &names_));
}

std::string rangesReport(const std::vector<DeliveryRange>& ranges) {
  std::vector<double> bounds;
  for (const DeliveryRange range : ranges)
    bounds.insert(bounds.end(), {static_cast<double>(range.first), static_cast<double>(range.end)});
  FlatBufferBuilder builder;
  return encode(builder, wire::CreateReportDirect(builder, nullptr, nullptr, nullptr, 0, nullptr,
                                                  nullptr, 0, &bounds));
}

std::string numberReport(std::uint64_t number) {
  FlatBufferBuilder builder;
  return encode(builder, wire::CreateReport(builder, 0, 0, 0, static_cast<double>(number)));
}

}  // namespace headrace
