#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "core/values/config.h"

// The one place that says which rule a channel has, and where its dead letters go.
namespace headrace {

enum class ChannelKind : std::uint8_t {
  Queue,
  // The requests that wait for a name's responders.
  RequestQueue,
  // The private queue of one subscription to a group.
  GroupQueue,
};

const Rule& ruleFor(const Config& config, std::string_view name, ChannelKind kind);
// Empty if the channel, whose rule this is, has none.
std::string deadLetterNameOf(const Rule& rule, std::string_view channel);
// Gives each channel that a rule names as its `dead_letter` a rule of its own, ahead of the others.
void addDeadLetterRules(Config& config);

// A durable channel, or a pattern of them, whose dead letters a restart would lose.
struct UnstoredDeadLetters {
  std::string source;
  std::string target;
};

// One for each such dead-letter channel.
std::vector<UnstoredDeadLetters> findUnstoredDeadLetters(const Config& config);

}  // namespace headrace
