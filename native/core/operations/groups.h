#pragma once

#include <string_view>

#include "core/model/core.h"

// Groups, their members, and the group queues that subscribe to them by pattern.
namespace headrace {

// Adds or renews. A `ttl_ms` of 0 means the default, renewed while the channel's owner is linked.
void groupAdd(Core& core, std::string_view group, std::string_view channel, Millis ttl_ms,
              std::uint32_t capacity = 0);
// Puts back a membership that the client remembers, unless it has changed since.
void groupRestore(Core& core, Client& client, std::string_view group, std::string_view channel,
                  Millis ttl_ms, std::uint32_t capacity = 0);
void groupLoad(Core& core, const MembershipRecord& record, LogPlace place);
// Applies the additions that the owner missed while it had no link.
void rejoinMissed(Core& core, ClientIdentity& owner);
void groupDiscard(Core& core, std::string_view group, std::string_view channel);
void discardMember(Core& core, Membership& membership);
// The membership's time has passed: renews or discards it.
void membershipDue(Core& core, Membership& membership);

// Makes a group queue receive from the groups that its name matches.
void joinMatchingGroups(Core& core, Channel& group_queue);
// Tells no owner: one that returns restores these.
void leaveAllGroups(Core& core, Channel& channel);

}  // namespace headrace
