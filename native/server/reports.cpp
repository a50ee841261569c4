#include "server/reports.h"

#include <algorithm>
#include <vector>

#include "wire_generated.h"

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

Offset<wire::ChannelRow> rowOf(FlatBufferBuilder& builder, const Channel& channel, Millis now) {
  Millis oldest = channel.queue.empty() ? now : channel.queue.front()->accepted_at;
  for (const Subscription& subscription : channel.subscriptions) {
    if (const Span* held = subscription.held.front()) oldest = std::min(oldest, held->accepted_at);
  }
  if (const Span* delayed = channel.delayed.front())
    oldest = std::min(oldest, delayed->accepted_at);
  return wire::CreateChannelRowDirect(builder, channel.name.c_str(),
                                      channel.count - channel.in_flight_count,
                                      channel.in_flight_count, static_cast<double>(channel.bytes),
                                      channel.subscriber_count, static_cast<double>(now - oldest));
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
  return encode(builder, wire::CreateReportDirect(builder, &counters));
}

std::string channelsReport(const Core& core, const Access& access, std::string_view pattern,
                           std::uint64_t cursor, std::uint32_t limit) {
  FlatBufferBuilder builder;
  std::vector<Offset<wire::ChannelRow>> rows;
  const std::uint64_t end =
      std::min<std::uint64_t>(cursor + kSlotsPerPage, core.channels.slotCount());
  for (; cursor < end && rows.size() < std::max(limit, 1U); ++cursor) {
    const Channel* channel = core.channels.at(cursor);
    if (!channel || !channel->visible || !matches(pattern, channel->name)) continue;
    if (!access.maySend(channel->name) && !access.maySubscribe(channel->name)) continue;
    rows.push_back(rowOf(builder, *channel, core.now));
  }
  const double next = cursor < core.channels.slotCount() ? static_cast<double>(cursor) : 0;
  return encode(builder, wire::CreateReportDirect(builder, nullptr, &rows, nullptr, next));
}

std::string membersReport(const Core& core, std::string_view group) {
  FlatBufferBuilder builder;
  std::vector<Offset<flatbuffers::String>> names;
  if (const Group* found = core.groups.find(group)) {
    for (const Membership& membership : found->members) {
      names.push_back(builder.CreateString(membership.channel.name));
    }
  }
  return encode(builder, wire::CreateReportDirect(builder, nullptr, nullptr, &names));
}

std::string numberReport(std::uint64_t number) {
  FlatBufferBuilder builder;
  return encode(builder, wire::CreateReport(builder, 0, 0, 0, static_cast<double>(number)));
}

}  // namespace headrace
