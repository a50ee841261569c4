#pragma once

#include <string_view>

#include "core/core.h"

// The arrival and departure of clients.
namespace headrace {

// At most one peer may have a given client id. The outlet must outlive the peer.
Peer& addPeer(Core& core, std::string_view client_id, Outlet& outlet);
// Ends all that the client had. One that `may_return` is still told of what it missed.
void removePeer(Core& core, Peer& peer, bool may_return);

}  // namespace headrace
