#include "core/operations/channels.h"

#include <algorithm>
#include <utility>

#include "core/operations/gates.h"
#include "core/operations/identities.h"
#include "core/operations/lanes.h"
#include "core/operations/storing.h"

namespace headrace {
namespace {

Registry<Channel>& registryOf(Core& core, ChannelKind kind) {
  return kind == ChannelKind::RequestQueue ? core.request_queues : core.channels;
}

Channel& makeChannel(Core& core, std::string_view name, ChannelKind kind) {
  core.requireRoom(core.channels.size() + core.request_queues.size() + core.group_queues.size(),
                   core.config.max_channels, "maxChannels");
  auto made =
      std::make_unique<Channel>(core.counters, name, kind, ruleFor(core.config, name, kind));
  made->next_position = core.positions_used;
  if (kind == ChannelKind::GroupQueue) return core.group_queues.add(std::move(made));
  Channel& channel = registryOf(core, kind).add(std::move(made));
  if (kind == ChannelKind::Queue && channel.rule.starts.any()) openGate(core, channel);
  if (kind == ChannelKind::Queue) core.notifyInterest({InterestKind::Channel, name, true});
  if (kind == ChannelKind::Queue && !ownerOf(name).empty()) {
    channel.owner = &openIdentity(core, ownerOf(name));
    channel.owner->channels.pushBack(channel);
  }
  return channel;
}

}  // namespace

Channel& openChannel(Core& core, std::string_view name, ChannelKind kind) {
  Channel* found = kind == ChannelKind::GroupQueue ? nullptr : registryOf(core, kind).find(name);
  Channel& channel = found ? *found : makeChannel(core, name, kind);
  touch(core, channel);
  return channel;
}

Channel* tryOpenChannel(Core& core, std::string_view name, bool ignores_limits) {
  const bool ignored_limits = core.ignores_limits;
  core.ignores_limits = ignored_limits || ignores_limits;
  Channel* channel = nullptr;
  try {
    channel = &openChannel(core, name);
  } catch (const Refusal&) {
    channel = nullptr;
  }
  core.ignores_limits = ignored_limits;
  return channel;
}

void touch(Core& core, Channel& channel) {
  if (!channel.in_touched.linked()) core.touched.pushBack(channel);
}

void removeIfUnused(Core& core, Channel& channel) {
  if (channel.lane_index) removeUnusedLaneIndex(channel);
  const bool in_use = channel.count > 0 || !channel.subscriptions.empty() ||
                      !channel.blocked_sends.empty() || channel.isPaused();
  const bool visible = in_use && channel.kind == ChannelKind::Queue;
  if (visible && !channel.visible) ++core.counters.channels;
  if (!visible && channel.visible) --core.counters.channels;
  channel.visible = visible;
  if (in_use || !channel.memberships.empty() || channel.transactions > 0) return;
  // A rate has starts to remember.
  if (channel.lane_index || (channel.gate && isInUse(*channel.gate))) return;

  if (channel.gate) unstore(core, *channel.gate);
  if (channel.in_touched.linked()) core.touched.remove(channel);
  if (ClientIdentity* owner = channel.owner) {
    owner->channels.remove(channel);
    removeIfUnused(core, *owner);
  }
  if (channel.kind == ChannelKind::GroupQueue) {
    core.group_queues.erase(channel);
  } else {
    registryOf(core, channel.kind).erase(channel);
  }
}

}  // namespace headrace
