#pragma once

#include <string_view>

#include "core/model/core.h"

// Sends to one channel, and the senders who wait for room in it.
namespace headrace {

// Reports to the client's sink each message that it does not accept at once.
void send(Core& core, Client& client, Ticket ticket, std::string_view name, Messages messages,
          SendOptions options);
// Gives the channel's room to its blocked sends, first come first served.
void admitBlockedSends(Core& core, Channel& channel);
// A commit has failed, so what a waiting message repeated may have been refused.
void reviewDuplicates(const Core& core, Channel& channel);
// Refuses all that a blocked send still holds, and removes it.
void refuseBlockedSend(Core& core, BlockedSend& blocked, const Refusal& refusal);
void cancelSend(Core& core, Client& client, Ticket ticket);

// Why the channel does not take a message of this size.
Refusal noRoomFor(const Channel& channel, std::uint32_t size, std::uint32_t capacity = 0);

}  // namespace headrace
