#include "core/operations/purge.h"

#include "core/operations/dispatch.h"
#include "core/operations/groups.h"
#include "core/operations/moves.h"
#include "core/operations/subscriptions.h"

namespace headrace {
namespace {

// Counted in slots looked at, and in spans and members removed.
constexpr std::int64_t kWorkPerStep = 4096;

std::uint64_t purgeChannel(Core& core, Channel& channel) {
  // Their senders are told that they were accepted.
  core.counters.accepted += channel.storing_count;
  for (Subscription& subscription : channel.subscriptions) {
    returnReserved(core, subscription);
    addToRotation(core, subscription);
  }
  std::uint64_t count = finishAll(core, channel.storing, Fate::Purged);
  count += finishWaiting(core, channel, Fate::Purged);
  Subscription* next = channel.subscriptions.front();
  while (Subscription* subscription = next) {
    next = channel.subscriptions.next(*subscription);
    if (subscription->held.empty()) continue;
    count += finishAll(core, subscription->held, Fate::Purged);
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

bool PurgeAll::step(Core& core) {
  work_left_ = kWorkPerStep;
  // Groups go first, so that they do not fill channels that have been purged.
  return dissolveSome(core) && purgeSome(core, core.channels.slots(), channel_slot_) &&
         purgeSome(core, core.group_queues, group_queue_slot_);
}

bool PurgeAll::purgeSome(Core& core, const SlotTable<Channel>& table, std::size_t& slot) {
  for (; slot < table.slotCount() && work_left_ > 0; ++slot, --work_left_) {
    Channel* channel = table.at(slot);
    if (!channel || !matches(pattern_, channel->name)) continue;
    work_left_ -= channel->queue.size() + channel->delayed.size();
    removed_ += purgeChannel(core, *channel);
  }
  return slot == table.slotCount();
}

bool PurgeAll::dissolveSome(Core& core) {
  const SlotTable<Group>& groups = core.groups.slots();
  for (; group_slot_ < groups.slotCount() && work_left_ > 0; --work_left_) {
    // A group goes with its last member.
    Group* group = groups.at(group_slot_);
    if (group && matches(pattern_, group->name)) {
      discardMember(core, *group->members.front());
    } else {
      ++group_slot_;
    }
  }
  return group_slot_ == groups.slotCount();
}

}  // namespace headrace
