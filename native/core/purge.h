#pragma once

#include <cstdint>
#include <string_view>

#include "core/core.h"

// Both return the number of messages removed, those in flight included. Requests are left alone.
namespace headrace {

std::uint64_t purge(Core& core, std::string_view name);
// Also dissolves the groups that match.
std::uint64_t purgeAll(Core& core, std::string_view pattern);

}  // namespace headrace
