// The Node-API boundary: start, stop, ping, batches in, batches out; rules; salvage; a file lock;
// and folders.
#include <napi.h>

#include <array>
#include <memory>
#include <stdexcept>
#include <string>

#include "addon/rule_book.h"
#include "addon/settings.h"
#include "os/file.h"
#include "os/process.h"
#include "server/server.h"
#include "storage/data_directory.h"
#include "storage/salvage.h"

namespace headrace {
namespace {

// One broker and its callbacks. The thread-safe function's finalizer stops it, and Node runs that
// both after a normal end and when a worker thread is terminated.
struct Host {
  std::unique_ptr<Server> server;
  napi_threadsafe_function wake = nullptr;
  // Empty once it has been called.
  Napi::FunctionReference on_start;
  Napi::FunctionReference on_frames;
  Napi::FunctionReference on_end;
  Napi::FunctionReference on_path;
  // Empty unless a ping awaits its answer.
  Napi::FunctionReference on_pong;
  std::uint64_t last_ping = 0;
  std::uint64_t max_disk_bytes = 0;
};

using HostPointer = std::shared_ptr<Host>;

Host& hostOf(void* context) { return **static_cast<HostPointer*>(context); }

void end(Host& host) {
  if (!host.server) return;
  host.server.reset();
  napi_release_threadsafe_function(host.wake, napi_tsfn_abort);
}

Napi::Error startError(Napi::Env env, const std::exception& cause) {
  std::string text = cause.what();
  // Windows ends its texts with one, and these go inside sentences.
  if (text.ends_with('.')) text.pop_back();
  Napi::Error error = Napi::Error::New(env, text);
  if (const auto* system = dynamic_cast<const std::system_error*>(&cause)) {
    // By Node's names, since each system numbers them differently.
    if (system->code() == std::errc::address_in_use) error.Set("code", "EADDRINUSE");
    if (system->code() == std::errc::too_many_files_open) error.Set("code", "EMFILE");
    if (system->code() == std::errc::too_many_files_open_in_system) error.Set("code", "ENFILE");
  }
  if (const auto* listen = dynamic_cast<const ListenError*>(&cause)) {
    error.Set("address", listen->address);
  }
  if (const auto* storage = dynamic_cast<const StorageError*>(&cause)) {
    constexpr std::array kKinds{"inUse", "damaged", "newerFormat", "unusable", "full"};
    error.Set("storage", kKinds.at(static_cast<std::size_t>(storage->kind())));
  }
  return error;
}

Napi::Value outcomeOfStart(Napi::Env env, const Server& server) {
  if (!server.hasStarted()) {
    try {
      if (server.startFailure()) std::rethrow_exception(server.startFailure());
      throw std::runtime_error("The broker was stopped before it had started.");
    } catch (const std::exception& cause) {
      return startError(env, cause).Value();
    }
  }
  Napi::Array endpoints = Napi::Array::New(env);
  for (const std::string& endpoint : server.endpoints())
    endpoints.Set(endpoints.Length(), endpoint);
  Napi::Object started = Napi::Object::New(env);
  started.Set("endpoints", endpoints);
  started.Set("acceptGuardFailure", server.acceptGuardFailure());
  return started;
}

Napi::Value storageStatusOf(Napi::Env env, const Host& host) {
  if (!host.server || !host.server->storage()) return env.Undefined();
  const StorageStatus status = host.server->storage()->status();
  constexpr std::array kStates{"working", "full", "failed"};
  Napi::Object object = Napi::Object::New(env);
  object.Set("state", kStates.at(static_cast<std::size_t>(status.state)));
  object.Set("problem", status.problem);
  object.Set("fileBytes", static_cast<double>(status.file_bytes));
  object.Set("loadedBytes", static_cast<double>(status.loaded_bytes));
  object.Set("commits", static_cast<double>(status.commits));
  object.Set("syncs", static_cast<double>(status.syncs));
  object.Set("failedCommits", static_cast<double>(status.failed_commits));
  object.Set("busyMs", static_cast<double>(status.busy_ms));
  object.Set("storedBytes", static_cast<double>(status.stored_bytes));
  object.Set("maxDiskBytes", static_cast<double>(host.max_disk_bytes));
  object.Set("reads", static_cast<double>(status.reads));
  object.Set("damagedMessages", static_cast<double>(status.damaged_messages));
  object.Set("isShortOfSpace", status.is_short_of_space);
  object.Set("readProblem", status.read_problem);
  return object;
}

void deliver(Napi::Env env, Host& host) {
  // Read first: frames queued before the end must go out before it.
  const bool ended = host.server->hasEnded();
  const std::string failure = ended ? host.server->failure() : "";
  const std::string storage_failure = ended ? host.server->storageFailure() : "";
  Napi::FunctionReference on_start;
  if (ended || host.server->hasStarted()) on_start = std::move(host.on_start);
  const Napi::Value outcome =
      on_start.IsEmpty() ? env.Undefined() : outcomeOfStart(env, *host.server);
  Napi::FunctionReference on_pong;
  if (ended || host.server->lastPong() == host.last_ping) on_pong = std::move(host.on_pong);
  const auto outgoing = host.server->collect();
  const auto path_news = host.server->collectPathNews();
  if (ended) end(host);

  Napi::Array frames = Napi::Array::New(env, 2 * outgoing.size());
  std::uint32_t index = 0;
  for (const auto& [port, frame] : outgoing) {
    frames.Set(index++, port);
    frames.Set(index++, Napi::Buffer<std::uint8_t>::Copy(env, frame->data(), frame->size()));
  }
  if (!on_start.IsEmpty()) on_start.Call({outcome});
  host.on_frames.Call({frames});
  for (const auto& [address, cause] : path_news) {
    host.on_path.Call(
        {Napi::String::New(env, address),
         cause ? startError(env, std::system_error(cause)).Value() : env.Undefined()});
  }
  if (ended)
    host.on_end.Call({Napi::String::New(env, failure), Napi::String::New(env, storage_failure)});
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
  host.on_start.Reset();
  host.on_frames.Reset();
  host.on_end.Reset();
  host.on_path.Reset();
  host.on_pong.Reset();
}

Napi::Object handleOf(Napi::Env env, const HostPointer& host) {
  Napi::Object handle = Napi::Object::New(env);
  handle.Set("storageStatus", Napi::Function::New(env, [host](const Napi::CallbackInfo& call) {
               return storageStatusOf(call.Env(), *host);
             }));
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
               if (host->server) host->server->stop(true);
             }));
  handle.Set("stopNow",
             Napi::Function::New(env, [host](const Napi::CallbackInfo&) { end(*host); }));
  return handle;
}

// start(settings, onStart, onFrames, onEnd, onPath)
Napi::Value start(const Napi::CallbackInfo& call) {
  const Napi::Env env = call.Env();
  const auto settings = call[0].As<Napi::Object>();
  ServerConfig config{readConfig(settings), readClusterConfig(settings), readListenConfig(settings),
                      readStorageConfig(settings)};

  const auto host = std::make_shared<Host>();
  host->max_disk_bytes = config.core.max_disk_bytes;
  host->on_start = Napi::Persistent(call[1].As<Napi::Function>());
  host->on_frames = Napi::Persistent(call[2].As<Napi::Function>());
  host->on_end = Napi::Persistent(call[3].As<Napi::Function>());
  host->on_path = Napi::Persistent(call[4].As<Napi::Function>());
  auto context = std::make_unique<HostPointer>(host);
  if (napi_create_threadsafe_function(env, nullptr, nullptr, Napi::String::New(env, "headrace"), 0,
                                      1, context.get(), onFinalize, context.get(), onWake,
                                      &host->wake) != napi_ok) {
    throw Napi::Error::New(env);
  }
  std::ignore = context.release();

  try {
    host->server = std::make_unique<Server>(std::move(config), [wake = host->wake] {
      napi_call_threadsafe_function(wake, nullptr, napi_tsfn_nonblocking);
    });
  } catch (const std::exception& cause) {
    napi_release_threadsafe_function(host->wake, napi_tsfn_abort);
    throw startError(env, cause);
  }
  return handleOf(env, host);
}

// salvage(directory, target, scratch)
Napi::Value salvageDirectory(const Napi::CallbackInfo& call) {
  SalvageReport report;
  try {
    report =
        salvage(call[0].As<Napi::String>(), call[1].As<Napi::String>(), call[2].As<Napi::String>());
  } catch (const std::exception& cause) {
    throw startError(call.Env(), cause);
  }
  Napi::Object object = Napi::Object::New(call.Env());
  object.Set("messages", static_cast<double>(report.messages));
  object.Set("keys", static_cast<double>(report.keys));
  object.Set("memberships", static_cast<double>(report.memberships));
  object.Set("badRows", static_cast<double>(report.bad_rows));
  object.Set("idsInBadRows", static_cast<double>(report.ids_in_bad_rows));
  object.Set("badProgressRows", static_cast<double>(report.bad_progress_rows));
  object.Set("repeatableMessages", static_cast<double>(report.repeatable_messages));
  object.Set("missingCommits", static_cast<double>(report.missing_commits));
  object.Set("hasMarker", report.has_marker);
  object.Set("hasSummary", report.has_summary);
  object.Set("hasEveryRow", report.has_every_row);
  return object;
}

// tryLock(path) gives a function that unlocks, or undefined while another holds the lock. That
// function owns the descriptor, so the lock also goes when its worker thread ends.
Napi::Value tryLock(const Napi::CallbackInfo& call) {
  const Napi::Env env = call.Env();
  const std::string path = call[0].As<Napi::String>();
  try {
    const auto file = std::make_shared<os::File>(os::tryLockFile(path));
    if (!*file) return env.Undefined();
    return Napi::Function::New(env, [file](const Napi::CallbackInfo&) { *file = {}; });
  } catch (const std::system_error& cause) {
    throw startError(env, cause);
  }
}

// makePrivateFolder(path) and syncFolder(path)
template <void (*Work)(const std::string&)>
void onFolder(const Napi::CallbackInfo& call) {
  try {
    Work(call[0].As<Napi::String>());
  } catch (const std::system_error& cause) {
    throw startError(call.Env(), cause);
  }
}

Napi::Object initialize(Napi::Env env, Napi::Object exports) {
  os::pinAddon();
  exports.Set("makePrivateFolder", Napi::Function::New(env, onFolder<makePrivateFolder>));
  exports.Set("syncFolder", Napi::Function::New(env, onFolder<os::syncFolder>));
  exports.Set("start", Napi::Function::New(env, start));
  exports.Set("readRules", Napi::Function::New(env, readRules));
  exports.Set("salvage", Napi::Function::New(env, salvageDirectory));
  exports.Set("tryLock", Napi::Function::New(env, tryLock));
  return exports;
}

}  // namespace

NODE_API_MODULE(headrace, initialize)

}  // namespace headrace
