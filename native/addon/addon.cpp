// The Node-API boundary: start, stop, ping, batches in, batches out.
#include <napi.h>

#include <memory>
#include <string>

#include "addon/settings.h"
#include "server/server.h"

namespace headrace {
namespace {

// One broker and its callbacks. The thread-safe function's finalizer stops it, and Node runs that
// both after a normal end and when a worker thread is terminated.
struct Host {
  std::unique_ptr<Server> server;
  napi_threadsafe_function wake = nullptr;
  Napi::FunctionReference on_frames;
  Napi::FunctionReference on_end;
  // Empty unless a ping awaits its answer.
  Napi::FunctionReference on_pong;
  std::uint64_t last_ping = 0;
};

using HostPointer = std::shared_ptr<Host>;

Host& hostOf(void* context) { return **static_cast<HostPointer*>(context); }

void end(Host& host) {
  if (!host.server) return;
  host.server.reset();
  napi_release_threadsafe_function(host.wake, napi_tsfn_abort);
}

void deliver(Napi::Env env, Host& host) {
  // Read first: frames queued before the end must go out before it.
  const bool ended = host.server->hasEnded();
  const std::string failure = ended ? host.server->failure() : "";
  Napi::FunctionReference on_pong;
  if (ended || host.server->lastPong() == host.last_ping) on_pong = std::move(host.on_pong);
  const auto outgoing = host.server->collect();
  if (ended) end(host);

  Napi::Array frames = Napi::Array::New(env, 2 * outgoing.size());
  std::uint32_t index = 0;
  for (const auto& [port, frame] : outgoing) {
    frames.Set(index++, port);
    frames.Set(index++, Napi::Buffer<std::uint8_t>::Copy(env, frame->data(), frame->size()));
  }
  host.on_frames.Call({frames});
  if (ended) host.on_end.Call({Napi::String::New(env, failure)});
  if (!on_pong.IsEmpty()) on_pong.Call({});
}

void onWake(napi_env env, napi_value /*callback*/, void* context, void* /*data*/) {
  if (!env || !hostOf(context).server) return;
  try {
    deliver(env, hostOf(context));
  } catch (const Napi::Error& error) {
    // Fails harmlessly where the thread is being terminated.
    napi_fatal_exception(env, error.Value());
  }
}

void onFinalize(napi_env /*env*/, void* context, void* /*hint*/) {
  const std::unique_ptr<HostPointer> owned(static_cast<HostPointer*>(context));
  Host& host = **owned;
  host.server.reset();
  host.on_frames.Reset();
  host.on_end.Reset();
  host.on_pong.Reset();
}

Napi::Error startError(Napi::Env env, const std::exception& cause) {
  Napi::Error error = Napi::Error::New(env, cause.what());
  if (const auto* system = dynamic_cast<const std::system_error*>(&cause)) {
    error.Set("errno", Napi::Number::New(env, system->code().value()));
  }
  if (const auto* listen = dynamic_cast<const ListenError*>(&cause)) {
    error.Set("address", listen->address);
  }
  return error;
}

Napi::Object handleOf(Napi::Env env, const HostPointer& host) {
  Napi::Object handle = Napi::Object::New(env);
  Napi::Array endpoints = Napi::Array::New(env);
  for (const std::string& endpoint : host->server->endpoints()) {
    endpoints.Set(endpoints.Length(), endpoint);
  }
  handle.Set("endpoints", endpoints);
  handle.Set("acceptGuardFailure", host->server->acceptGuardFailure());
  handle.Set("submit", Napi::Function::New(env, [host](const Napi::CallbackInfo& call) {
               if (!host->server) return;
               const auto frame = call[1].As<Napi::Uint8Array>();
               host->server->submit(call[0].As<Napi::Number>().Uint32Value(),
                                    {frame.Data(), frame.ByteLength()});
             }));
  handle.Set("ping", Napi::Function::New(env, [host](const Napi::CallbackInfo& call) {
               if (!host->server) return;
               host->on_pong = Napi::Persistent(call[0].As<Napi::Function>());
               host->last_ping = host->server->ping();
             }));
  handle.Set("stop", Napi::Function::New(env, [host](const Napi::CallbackInfo&) {
               if (host->server) host->server->stop();
             }));
  handle.Set("stopNow",
             Napi::Function::New(env, [host](const Napi::CallbackInfo&) { end(*host); }));
  return handle;
}

// start(settings, onFrames, onEnd)
Napi::Value start(const Napi::CallbackInfo& call) {
  const Napi::Env env = call.Env();
  const auto settings = call[0].As<Napi::Object>();
  Config config = readConfig(settings);
  ClusterConfig cluster = readClusterConfig(settings);
  ListenConfig listen = readListenConfig(settings);

  const auto host = std::make_shared<Host>();
  host->on_frames = Napi::Persistent(call[1].As<Napi::Function>());
  host->on_end = Napi::Persistent(call[2].As<Napi::Function>());
  auto context = std::make_unique<HostPointer>(host);
  if (napi_create_threadsafe_function(env, nullptr, nullptr, Napi::String::New(env, "headrace"), 0,
                                      1, context.get(), onFinalize, context.get(), onWake,
                                      &host->wake) != napi_ok) {
    throw Napi::Error::New(env);
  }
  std::ignore = context.release();

  try {
    host->server = std::make_unique<Server>(
        std::move(config), std::move(cluster), std::move(listen), [wake = host->wake] {
          napi_call_threadsafe_function(wake, nullptr, napi_tsfn_nonblocking);
        });
  } catch (const std::exception& cause) {
    napi_release_threadsafe_function(host->wake, napi_tsfn_abort);
    throw startError(env, cause);
  }
  return handleOf(env, host);
}

Napi::Object initialize(Napi::Env env, Napi::Object exports) {
  exports.Set("start", Napi::Function::New(env, start));
  return exports;
}

}  // namespace

NODE_API_MODULE(headrace, initialize)

}  // namespace headrace
