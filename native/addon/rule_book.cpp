#include "addon/rule_book.h"

#include <limits>
#include <memory>
#include <string>

#include "addon/settings.h"
#include "core/values/rules.h"

namespace headrace {
namespace {

template <typename Integer>
double limitOrInfinity(Integer limit) {
  return limit == std::numeric_limits<Integer>::max() ? std::numeric_limits<double>::infinity()
                                                      : static_cast<double>(limit);
}

Napi::Object ruleInForce(Napi::Env env, const Config& config, const std::string& channel) {
  const Rule& rule = ruleFor(config, channel, ChannelKind::Queue);
  Napi::Object object = Napi::Object::New(env);
  object.Set("isDurable", rule.is_durable);
  object.Set("capacity", limitOrInfinity(rule.capacity));
  object.Set("maxBytes", limitOrInfinity(rule.max_bytes));
  object.Set("ttlMs", limitOrInfinity(rule.ttl_ms));
  object.Set("overflow", rule.drop_oldest ? "dropOldest" : "refuse");
  object.Set("maxDeliveries", rule.max_deliveries);
  object.Set("deadLetter", deadLetterNameOf(rule, channel));
  object.Set("backoffFirstMs", static_cast<double>(rule.backoff_first_ms));
  object.Set("backoffMaxMs", static_cast<double>(rule.backoff_max_ms));
  object.Set("dedupeMs", static_cast<double>(rule.dedupe_ms));
  return object;
}

Napi::Array unstoredDeadLetters(Napi::Env env, const Config& config) {
  Napi::Array pairs = Napi::Array::New(env);
  for (const UnstoredDeadLetters& unstored : findUnstoredDeadLetters(config)) {
    Napi::Object pair = Napi::Object::New(env);
    pair.Set("source", unstored.source);
    pair.Set("target", unstored.target);
    pairs.Set(pairs.Length(), pair);
  }
  return pairs;
}

}  // namespace

Napi::Value readRules(const Napi::CallbackInfo& call) {
  const Napi::Env env = call.Env();
  const auto config = std::make_shared<const Config>(readConfig(call[0].As<Napi::Object>()));
  Napi::Object book = Napi::Object::New(env);
  book.Set("ruleFor", Napi::Function::New(env, [config](const Napi::CallbackInfo& query) {
             return ruleInForce(query.Env(), *config, query[0].As<Napi::String>());
           }));
  book.Set("unstoredDeadLetters",
           Napi::Function::New(env, [config](const Napi::CallbackInfo& query) {
             return unstoredDeadLetters(query.Env(), *config);
           }));
  return book;
}

}  // namespace headrace
