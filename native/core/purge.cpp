#include "core/purge.h"

#include "core/channels.h"
#include "core/groups.h"
#include "core/subscriptions.h"

namespace headrace {
namespace {

std::uint64_t purgeChannel(Core& core, Channel& channel) {
  std::uint64_t count = finishAll(core, channel.queue, &Counters::purged) +
                        finishAll(core, channel.delayed, &Counters::purged);
  Subscription* next = channel.subscriptions.front();
  while (Subscription* subscription = next) {
    next = channel.subscriptions.next(*subscription);
    if (subscription->held.empty()) continue;
    count += finishAll(core, subscription->held, &Counters::purged);
    subscription->client.sink.purged(subscription->id);
    afterSettling(core, *subscription);
  }
  return count;
}

}  // namespace

std::uint64_t purge(Core& core, std::string_view name) {
  Channel* channel = core.channels.find(name);
  return channel ? purgeChannel(core, *channel) : 0;
}

std::uint64_t purgeAll(Core& core, std::string_view pattern) {
  std::uint64_t count = 0;
  for (std::size_t slot = 0; slot < core.channels.slotCount(); ++slot) {
    Channel* channel = core.channels.at(slot);
    if (channel && matches(pattern, channel->name)) count += purgeChannel(core, *channel);
  }
  for (const auto& group_queue : core.group_queues) {
    if (matches(pattern, group_queue.second->name))
      count += purgeChannel(core, *group_queue.second);
  }
  for (std::size_t slot = 0; slot < core.groups.slotCount(); ++slot) {
    Group* group = core.groups.at(slot);
    if (group && matches(pattern, group->name)) dissolve(core, *group);
  }
  return count;
}

}  // namespace headrace
