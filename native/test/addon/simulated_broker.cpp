// The broker without its threads, sockets and clock, for test/simulation to drive from JavaScript.
#include <napi.h>

#include <memory>
#include <string>

#include "addon/settings.h"
#include "protocol/link_manager.h"
#include "test/addon/disk_binding.h"
#include "test/support/simulated_storage.h"

namespace headrace {
namespace {

// Connections are numbered by the caller. A number is both the route and the descriptor.
class SimulatedBroker final : public Napi::ObjectWrap<SimulatedBroker>, private Network {
 public:
  static Napi::Function define(Napi::Env env) {
    return DefineClass(
        env, "SimulatedBroker",
        {InstanceMethod<&SimulatedBroker::setTime>("setTime"),
         InstanceMethod<&SimulatedBroker::setWallOffset>("setWallOffset"),
         InstanceMethod<&SimulatedBroker::load>("load"),
         InstanceMethod<&SimulatedBroker::isCommitting>("isCommitting"),
         InstanceMethod<&SimulatedBroker::finishDiskWork>("finishDiskWork"),
         InstanceMethod<&SimulatedBroker::expectReturningClients>("expectReturningClients"),
         InstanceMethod<&SimulatedBroker::excusePause>("excusePause"),
         InstanceMethod<&SimulatedBroker::receive>("receive"),
         InstanceMethod<&SimulatedBroker::suspect>("suspect"),
         InstanceMethod<&SimulatedBroker::turn>("turn"),
         InstanceMethod<&SimulatedBroker::close>("close"),
         InstanceMethod<&SimulatedBroker::destroy>("destroy")});
  }

  // (settings, firstLink, send: (connection, frame) => whether the connection is open)
  explicit SimulatedBroker(const Napi::CallbackInfo& info)
      : ObjectWrap(info),
        send_(Napi::Persistent(info[2].As<Napi::Function>())),
        links_(std::make_unique<LinkManager>(readConfig(info[0].As<Napi::Object>()),
                                             readClusterConfig(info[0].As<Napi::Object>()),
                                             info[1].As<Napi::Number>().Int64Value())) {}

 private:
  bool send(std::string_view route, const Frame& frame) override {
    const auto connection = Napi::Number::New(Env(), std::stoi(std::string(route)));
    const auto copy = Napi::Buffer<std::uint8_t>::Copy(Env(), frame->data(), frame->size());
    return send_.Call({connection, copy}).ToBoolean();
  }
  bool isRemote() const override { return true; }

  LinkManager& links() {
    if (!links_) throw Napi::Error::New(Env(), "The simulated broker was destroyed.");
    return *links_;
  }

  void setTime(const Napi::CallbackInfo& info) {
    links().setTime(info[0].As<Napi::Number>().Int64Value());
  }

  void setWallOffset(const Napi::CallbackInfo& info) {
    links().core().wall_offset = info[0].As<Napi::Number>().Int64Value();
  }

  // (disk, settings). Both clocks must be set.
  void load(const Napi::CallbackInfo& info) {
    storage_ = std::make_unique<test::SimulatedStorage>(
        links().core(), test::DiskBinding::Unwrap(info[0].As<Napi::Object>())->disk(),
        readStorageConfig(info[1].As<Napi::Object>()).syncs_always);
    storage_->start();
  }

  Napi::Value isCommitting(const Napi::CallbackInfo& info) {
    return Napi::Boolean::New(info.Env(), links().core().transactions.committing.has_value());
  }

  // Returns whether the broker needs a turn.
  Napi::Value finishDiskWork(const Napi::CallbackInfo& info) {
    const Core& core = links().core();
    const bool was_committing = core.transactions.committing.has_value();
    storage_->finishCommit();
    storage_->maintain();
    return Napi::Boolean::New(info.Env(), was_committing || links().nextDeadline() <= core.now);
  }

  void expectReturningClients(const Napi::CallbackInfo& /*info*/) {
    links().expectReturningClients();
  }

  void excusePause(const Napi::CallbackInfo& info) {
    links().excusePause(info[0].As<Napi::Number>().Int64Value());
  }

  void receive(const Napi::CallbackInfo& info) {
    const int connection = info[0].As<Napi::Number>();
    const auto frame = info[1].As<Napi::Uint8Array>();
    const std::string route = std::to_string(connection);
    links().receive({*this, route, access_, connection}, {frame.Data(), frame.ByteLength()});
  }

  void suspect(const Napi::CallbackInfo& info) { links().suspect(info[0].As<Napi::Number>()); }

  // Returns when the next turn is due.
  Napi::Value turn(const Napi::CallbackInfo& info) {
    links().turn();
    return Napi::Number::New(info.Env(), static_cast<double>(links().nextDeadline()));
  }

  void close(const Napi::CallbackInfo& /*info*/) {
    if (storage_) storage_->stop([this] { storage_->finishCommit(); });
    links().sayGoodbye();
  }

  // The callback may hold this object, so the garbage collector would never free either.
  void destroy(const Napi::CallbackInfo& /*info*/) {
    storage_.reset();
    links_.reset();
    send_.Reset();
  }

  Napi::FunctionReference send_;
  const Access access_;
  std::unique_ptr<LinkManager> links_;
  std::unique_ptr<test::SimulatedStorage> storage_;
};

Napi::Object initSimulation(Napi::Env env, Napi::Object exports) {
  exports.Set("SimulatedBroker", SimulatedBroker::define(env));
  exports.Set("SimulatedDisk", test::DiskBinding::define(env));
  return exports;
}

}  // namespace

NODE_API_MODULE(simulated_broker, initSimulation)

}  // namespace headrace
