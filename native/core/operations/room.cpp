#include "core/operations/room.h"

#include <algorithm>

namespace headrace {

bool isOverLimit(const Channel& channel) {
  return channel.count > channel.rule.capacity || channel.bytes > channel.rule.max_bytes;
}

Room roomWithinLimits(const Channel& channel) {
  const Rule& rule = channel.rule;
  // Stored messages and dead letters can take a channel past its limits.
  if (isOverLimit(channel)) return {0, 0};
  return {rule.capacity - channel.count, rule.max_bytes - channel.bytes};
}

Room roomIgnoringBlockedSends(const Channel& channel) {
  return channel.rule.drop_oldest ? Room{UINT64_MAX, channel.rule.max_bytes}
                                  : roomWithinLimits(channel);
}

Room roomIn(const Channel& channel, std::uint32_t capacity) {
  Room room = roomIgnoringBlockedSends(channel);
  // One that its lane has just let in is no sign that the channel is full.
  const BlockedSend* first = channel.blocked_sends.front();
  if (first && (!first->lane || first->rest.firstSize() > room.bytes)) return {0, 0};
  if (capacity > 0) {
    room.count = std::min<std::uint64_t>(room.count, capacity - std::min(capacity, channel.count));
  }
  return room;
}

}  // namespace headrace
