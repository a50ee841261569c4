#pragma once

#include <atomic>
#include <cstdint>
#include <exception>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <span>
#include <string>
#include <system_error>
#include <thread>
#include <vector>

#include "net/busy_poll.h"
#include "net/doorbell.h"
#include "net/sockets.h"
#include "os/poller.h"
#include "protocol/link_manager.h"
#include "server/embedded.h"
#include "storage/storage.h"

namespace headrace {

struct ServerConfig {
  Config core;
  ClusterConfig cluster = {};
  ListenConfig listen = {};
  StorageConfig storage = {};
};

// A running broker: the poll loop, on a thread of its own. Call it from one thread.
class Server {
 public:
  // Starts the thread, which loads what is stored, binds, and then serves. `notify` is called, on
  // any thread, when it has started or ended, or there is something to collect.
  Server(ServerConfig config, std::function<void()> notify);
  Server(const Server&) = delete;
  Server& operator=(const Server&) = delete;
  // Stops, and waits for the loop.
  ~Server();

  // It is serving, or was. If it ends without that, `startFailure` is a StorageError, a ListenError
  // or a std::system_error, or null after a `stop`.
  bool hasStarted() const { return started_; }
  std::exception_ptr startFailure() const { return start_failure_; }
  // Null without a data directory.
  const Storage* storage() const { return storage_.get(); }

  // These two are known once it has started.
  const std::vector<std::string>& endpoints() const { return endpoints_; }
  // Why listeners are not guarded against a lack of descriptors, or nothing.
  const std::string& acceptGuardFailure() const { return accept_guard_failure_; }
  // An empty frame disconnects.
  void submit(Port port, std::span<const std::uint8_t> frame);
  std::vector<Embedded::Outgoing> collect() { return embedded_.collect(); }
  // Oldest first.
  std::vector<PathNews> collectPathNews();

  // Returns the ping's number. Only the loop's own thread answers it, by raising `lastPong` to that
  // number and calling `notify`.
  std::uint64_t ping();
  std::uint64_t lastPong() const { return last_pong_; }

  // A stop that is not orderly, such as the host's exit, counts as a crash against the jobs in
  // flight: one of them may be its cause.
  void stop(bool is_orderly);
  bool hasEnded() const { return ended_; }
  // Once it has ended: what went wrong, or nothing after a `stop`.
  const std::string& failure() const { return failure_; }
  // Once it has ended: why the last changes could not be stored, or nothing.
  const std::string& storageFailure() const { return storage_failure_; }

 private:
  void run(ServerConfig config);
  void start(ServerConfig config);
  void load();
  void loop();
  void turn(bool was_rung);
  void keepPaths();
  void finishStoring();
  void readClocks();
  void answerPings();
  bool turnInPlace();
  // Returns whether the doorbell was rung.
  bool sleep(Millis at_most_ms);
  std::error_code awaitEvents(Millis at_most_ms);
  Millis wakeAt() const;
  void returnMemory();

  const std::function<void()> notify_;
  Doorbell doorbell_;
  Embedded embedded_;
  std::unique_ptr<Storage> storage_;
  std::optional<os::Poller> poller_;
  BusyPoll busy_poll_;
  // Null without listeners.
  std::unique_ptr<Sockets> sockets_;
  std::unique_ptr<LinkManager> link_manager_;
  std::vector<std::string> endpoints_;
  std::string accept_guard_failure_;
  std::mutex path_news_mutex_;
  std::vector<PathNews> path_news_;
  // Spares each collection the mutex.
  std::atomic<bool> has_path_news_ = false;
  // Whoever holds it may use the link manager. The loop lets go only while it waits.
  std::mutex turn_mutex_;
  Millis asleep_until_ = 0;
  std::uint64_t peak_memory_ = 0;
  Millis return_memory_at_ = kNever;
  std::exception_ptr host_failure_;
  std::exception_ptr start_failure_;
  std::string failure_;
  std::string storage_failure_;
  std::atomic<std::uint64_t> last_ping_ = 0;
  std::atomic<std::uint64_t> last_pong_ = 0;
  std::atomic<bool> started_ = false;
  std::atomic<bool> is_orderly_ = false;
  std::atomic<bool> stopping_ = false;
  std::atomic<bool> ended_ = false;
  std::thread thread_;
};

}  // namespace headrace
