#pragma once

#include <cstdint>
#include <vector>

#include "core/model/core.h"

namespace headrace {

// The channel's spans that have messages at `position` or later, oldest first: enough of them to
// hold `count` messages and one more, if there are that many.
std::vector<const Span*> spansFrom(const Channel& channel, std::uint64_t position,
                                   std::uint32_t count);

}  // namespace headrace
