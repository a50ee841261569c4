#pragma once

#include <string_view>

#include "core/model/core.h"

// The arrival and departure of clients.
namespace headrace {

// At most one client may have a given client id. The sink must outlive the client.
Client& addClient(Core& core, std::string_view client_id, ClientSink& sink);
// Ends all that the client had. One that `may_return` is still told of what it missed.
void removeClient(Core& core, Client& client, bool may_return);

}  // namespace headrace
