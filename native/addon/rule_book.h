#pragma once

#include <napi.h>

namespace headrace {

// readRules(settings) gives the `RuleBook` of src/broker/native.ts. It needs no running broker.
Napi::Value readRules(const Napi::CallbackInfo& call);

}  // namespace headrace
