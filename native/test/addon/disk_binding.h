#pragma once

#include <napi.h>

#include <cstdint>
#include <optional>
#include <random>

#include "test/support/simulated_disk.h"

namespace headrace::test {

// A disk that outlasts its brokers. SQLite knows it by name, so only one may exist at a time.
class DiskBinding final : public Napi::ObjectWrap<DiskBinding> {
 public:
  static Napi::Function define(Napi::Env env) {
    return DefineClass(
        env, "SimulatedDisk",
        {InstanceMethod<&DiskBinding::fill>("fill"), InstanceMethod<&DiskBinding::free>("free"),
         InstanceMethod<&DiskBinding::cutPower>("cutPower"),
         InstanceMethod<&DiskBinding::destroy>("destroy")});
  }

  explicit DiskBinding(const Napi::CallbackInfo& info) : ObjectWrap(info), disk_(std::in_place) {}

  SimulatedDisk& disk() {
    if (!disk_) throw Napi::Error::New(Env(), "The simulated disk was destroyed.");
    return *disk_;
  }

 private:
  // (spareBytes)
  void fill(const Napi::CallbackInfo& info) {
    disk().capacity = disk().usedBytes() + info[0].As<Napi::Number>().Uint32Value();
  }

  void free(const Napi::CallbackInfo& /*info*/) { disk().capacity = UINT64_MAX; }

  // (seed, percentKept)
  void cutPower(const Napi::CallbackInfo& info) {
    std::mt19937_64 random(info[0].As<Napi::Number>().Uint32Value());
    disk().cutPower(random, info[1].As<Napi::Number>().Uint32Value());
    disk().mend();
  }

  void destroy(const Napi::CallbackInfo& /*info*/) { disk_.reset(); }

  std::optional<SimulatedDisk> disk_;
};

}  // namespace headrace::test
