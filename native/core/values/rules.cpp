#include "core/values/rules.h"

#include <algorithm>
#include <memory>
#include <set>
#include <utility>

#include "core/values/names.h"

namespace headrace {
namespace {

constexpr std::string_view kFailedSuffix = ".failed";
constexpr std::size_t kMaxStemBytes = kMaxNameBytes - kFailedSuffix.size();
// A cut falls between two characters, and the longest has four bytes.
constexpr std::size_t kMinCutStemBytes = kMaxStemBytes - 3;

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

// What comes before ".failed"; empty for any other name.
std::string_view stemOf(std::string_view name) {
  if (!name.ends_with(kFailedSuffix)) return {};
  return name.substr(0, name.size() - kFailedSuffix.size());
}

bool takesDurableDeadLetters(const Config& config, std::string_view name) {
  const std::string_view source = stemOf(name);
  if (source.empty()) return false;
  // A name that may have been cut does not tell its source, and storing it loses nothing.
  if (source.size() >= kMinCutStemBytes) return true;
  const Rule& rule = ruleFor(config, source, ChannelKind::Queue);
  return rule.is_durable && deadLetterNameOf(rule, source) == name;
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
                          !isStoredElsewhere(config, name) &&
                          (!rule.stores_only_dead_letters || takesDurableDeadLetters(config, name));
  return is_durable ? *rule.durable : rule;
}

std::string deadLetterNameOf(const Rule& rule, std::string_view channel) {
  std::string name = rule.dead_letter;
  if (name.empty() && rule.is_durable) {
    name = std::string(cutToBytes(channel, kMaxStemBytes)).append(kFailedSuffix);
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

std::vector<UnstoredDeadLetters> findUnstoredDeadLetters(const Config& config) {
  std::vector<UnstoredDeadLetters> found;
  // Returns the source's dead-letter channel, if both are durable.
  const auto check = [&](std::string_view source) -> std::string {
    if (source.empty()) return {};
    const Rule& rule = ruleFor(config, source, ChannelKind::Queue);
    std::string target = deadLetterNameOf(rule, source);
    if (!rule.is_durable || target.empty() || isStoredElsewhere(config, target)) return {};
    if (ruleFor(config, target, ChannelKind::Queue).is_durable) return target;
    if (std::none_of(found.begin(), found.end(),
                     [&](const UnstoredDeadLetters& known) { return known.target == target; })) {
      found.push_back({std::string(source), std::move(target)});
    }
    return {};
  };
  for (const Rule& rule : config.rules) {
    // A dead letter can fail again, under the rule of the channel that it is in.
    check(check(rule.match));
    check(stemOf(rule.match));
  }
  return found;
}

}  // namespace headrace
