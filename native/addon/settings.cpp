#include "addon/settings.h"

#include <cmath>
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "core/values/rules.h"

namespace headrace {
namespace {

template <typename Integer>
void read(const Napi::Object& object, const char* key, Integer& target) {
  const double value = object.Get(key).As<Napi::Number>().DoubleValue();
  target = std::isinf(value) ? std::numeric_limits<Integer>::max() : static_cast<Integer>(value);
}

std::string textOf(const Napi::Value& value) { return value.As<Napi::String>().Utf8Value(); }

// From Z85, which has five characters for every four bytes.
std::string keyOf(const Napi::Value& value) {
  const std::string text = textOf(value);
  std::string key(text.size() / 5 * 4, '\0');
  if (!text.empty() && !zmq_z85_decode(reinterpret_cast<std::uint8_t*>(key.data()), text.c_str())) {
    throw Napi::Error::New(value.Env(), "A key is not valid Z85.");
  }
  return key;
}

template <typename Read>
auto listOf(const Napi::Value& value, Read read_item) {
  const auto array = value.As<Napi::Array>();
  std::vector<decltype(read_item(value))> items;
  for (std::uint32_t index = 0; index < array.Length(); ++index) {
    items.push_back(read_item(array.Get(index)));
  }
  return items;
}

StartLimits startLimitsOf(const Napi::Value& value) {
  const auto object = value.As<Napi::Object>();
  StartLimits limits;
  read(object, "concurrency", limits.concurrency);
  read(object, "rateMax", limits.rate_max);
  read(object, "ratePerMs", limits.rate_per_ms);
  return limits;
}

Rule ruleOf(const Napi::Value& value) {
  const auto object = value.As<Napi::Object>();
  Rule rule;
  rule.match = textOf(object.Get("match"));
  read(object, "capacity", rule.capacity);
  read(object, "maxBytes", rule.max_bytes);
  read(object, "ttlMs", rule.ttl_ms);
  rule.drop_oldest = textOf(object.Get("overflow")) == "dropOldest";
  read(object, "maxDeliveries", rule.max_deliveries);
  rule.dead_letter = textOf(object.Get("deadLetter"));
  read(object, "backoffFirstMs", rule.backoff_first_ms);
  read(object, "backoffMaxMs", rule.backoff_max_ms);
  read(object, "dedupeMs", rule.dedupe_ms);
  rule.starts = startLimitsOf(object.Get("starts"));
  rule.lane_starts = startLimitsOf(object.Get("laneStarts"));
  read(object, "laneCapacity", rule.lane_capacity);
  rule.sets_ttl = object.Get("setsTtl").As<Napi::Boolean>().Value();
  rule.stores_only_dead_letters = object.Get("storesOnlyDeadLetters").As<Napi::Boolean>().Value();
  if (const Napi::Value if_durable = object.Get("ifDurable"); if_durable.IsObject()) {
    Rule durable = ruleOf(if_durable);
    durable.is_durable = true;
    rule.durable = std::make_shared<const Rule>(std::move(durable));
  }
  return rule;
}

Access accessOf(const Napi::Value& value) {
  const auto object = value.As<Napi::Object>();
  return {.public_key = keyOf(object.Get("publicKey")),
          .send = listOf(object.Get("send"), textOf),
          .subscribe = listOf(object.Get("subscribe"), textOf),
          .admin = object.Get("admin").As<Napi::Boolean>().Value()};
}

}  // namespace

Config readConfig(const Napi::Object& settings) {
  Config config;
  config.rules = listOf(settings.Get("rules"), ruleOf);
  config.default_rule = ruleOf(settings.Get("defaultRule"));
  addDeadLetterRules(config);
  config.never_durable = listOf(settings.Get("clusterChannels"), textOf);
  read(settings, "groupTtlMs", config.group_ttl_ms);
  read(settings, "maxMemoryBytes", config.max_memory_bytes);
  read(settings, "maxDiskBytes", config.max_disk_bytes);
  read(settings, "maxMessageBytes", config.max_message_bytes);
  read(settings, "maxOutboxBytes", config.max_outbox_bytes);
  read(settings, "maxChannels", config.max_channels);
  read(settings, "maxGroups", config.max_groups);
  read(settings, "maxMemberships", config.max_memberships);
  read(settings, "maxSubscriptions", config.max_subscriptions);
  read(settings, "maxClients", config.max_clients);
  read(settings, "graceMs", config.grace_ms);
  read(settings, "silenceMs", config.silence_ms);
  read(settings, "reclaimMs", config.reclaim_ms);
  read(settings, "busyPollUs", config.busy_poll_us);
  return config;
}

ClusterConfig readClusterConfig(const Napi::Object& settings) {
  return {.enabled = settings.Get("clustered").As<Napi::Boolean>().Value(),
          .channels = listOf(settings.Get("clusterChannels"), textOf)};
}

ListenConfig readListenConfig(const Napi::Object& settings) {
  ListenConfig listen;
  listen.addresses = listOf(settings.Get("listen"), textOf);
  listen.loopback_addresses = listOf(settings.Get("loopback"), textOf);
  read(settings, "ipcMode", listen.ipc.mode);
  listen.secret_key = keyOf(settings.Get("secretKey"));
  listen.clients = listOf(settings.Get("clients"), accessOf);
  return listen;
}

StorageConfig readStorageConfig(const Napi::Object& settings) {
  return {.directory = textOf(settings.Get("dataDir")),
          .syncs_always = textOf(settings.Get("sync")) == "always"};
}

}  // namespace headrace
