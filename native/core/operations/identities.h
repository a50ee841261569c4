#pragma once

#include <cstdint>
#include <string_view>

#include "core/model/core.h"

// What is kept for a client between its links. It is told of its own channels' memberships, so that
// it can restore them.
namespace headrace {

// How long changes and ended attempts wait for a client that has no link.
inline constexpr Millis kRememberChangesMs = 600'000;

ClientIdentity& openIdentity(Core& core, std::string_view id);
// Removes the identity if nothing needs it.
void removeIfUnused(Core& core, ClientIdentity& identity);
// Drops all that was kept for its return, and so may remove the identity.
void forgetClient(Core& core, ClientIdentity& identity);

// Does nothing for a channel that no client owns.
void recordChange(Core& core, MembershipChange change);
bool hasChange(const ClientIdentity& identity, std::string_view group, std::string_view channel);
// Forgets the changes up to and including `serial`.
void forgetChanges(ClientIdentity& identity, std::uint64_t serial = UINT64_MAX);

}  // namespace headrace
