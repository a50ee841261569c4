#pragma once

#include <napi.h>

#include "cluster/config.h"
#include "core/values/config.h"
#include "net/router.h"
#include "storage/storage.h"

// These read the settings that src/broker/native.ts describes. TypeScript has validated them.
namespace headrace {

Config readConfig(const Napi::Object& settings);
ClusterConfig readClusterConfig(const Napi::Object& settings);
ListenConfig readListenConfig(const Napi::Object& settings);
StorageConfig readStorageConfig(const Napi::Object& settings);

}  // namespace headrace
