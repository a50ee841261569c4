#include "core/values/rules.h"

#include <algorithm>
#include <memory>
#include <set>
#include <vector>

#include "core/values/names.h"

namespace headrace {
namespace {

constexpr std::string_view kFailedSuffix = ".failed";

const Rule& firstMatch(const Config& config, std::string_view name) {
  for (const Rule& rule : config.rules) {
    if (matches(rule.match, name)) return rule;
  }
  return config.default_rule;
}

bool isStoredElsewhere(const Config& config, std::string_view name) {
  return !isProcessChannel(name) &&
         std::any_of(config.never_durable.begin(), config.never_durable.end(),
                     [&](const std::string& pattern) { return matches(pattern, name); });
}

Rule narrowedToDeadLetters(Rule rule, const std::string& name, bool keeps_ttl) {
  rule.match = name;
  if (!keeps_ttl) rule.ttl_ms = kNever;
  rule.sets_ttl = true;
  // It cannot be its own, so it gets the default.
  if (rule.dead_letter == name) rule.dead_letter.clear();
  return rule;
}

// A dead-letter channel has no TTL, unless that comes from a rule that covers no failing channel.
Rule deadLetterRule(const Config& config, const std::string& name) {
  const Rule& own = firstMatch(config, name);
  const bool covers_jobs =
      std::any_of(config.rules.begin(), config.rules.end(), [&](const Rule& source) {
        return source.dead_letter == name && matches(own.match, source.match);
      });
  const bool keeps_ttl = own.sets_ttl && !covers_jobs;
  Rule rule = narrowedToDeadLetters(own, name, keeps_ttl);
  if (own.durable) {
    rule.durable =
        std::make_shared<const Rule>(narrowedToDeadLetters(*own.durable, name, keeps_ttl));
  }
  return rule;
}

}  // namespace

const Rule& ruleFor(const Config& config, std::string_view name, ChannelKind kind) {
  const Rule& rule = firstMatch(config, name);
  const bool is_durable = rule.durable && kind == ChannelKind::Queue && !isProcessChannel(name) &&
                          !isStoredElsewhere(config, name);
  return is_durable ? *rule.durable : rule;
}

std::string deadLetterNameOf(const Rule& rule, std::string_view channel) {
  std::string name = rule.dead_letter;
  if (name.empty() && rule.is_durable) {
    name = std::string(cutToBytes(channel, kMaxNameBytes - kFailedSuffix.size()))
               .append(kFailedSuffix);
  }
  // A channel that is its own dead-letter channel would retry for ever.
  return name == channel ? std::string() : name;
}

void addDeadLetterRules(Config& config) {
  std::set<std::string> names;
  for (const Rule& rule : config.rules) {
    if (!rule.dead_letter.empty()) names.insert(rule.dead_letter);
  }
  std::vector<Rule> added;
  added.reserve(names.size());
  for (const std::string& name : names) added.push_back(deadLetterRule(config, name));
  config.rules.insert(config.rules.begin(), added.begin(), added.end());
}

}  // namespace headrace
