#pragma once

#include <atomic>
#include <cstdint>
#include <exception>
#include <functional>
#include <memory>
#include <mutex>
#include <span>
#include <string>
#include <thread>
#include <vector>

#include "net/doorbell.h"
#include "net/router.h"
#include "protocol/link_manager.h"
#include "server/embedded.h"

namespace headrace {

// A running broker: the poll loop, on a thread of its own. Call it from one thread.
class Server {
 public:
  // Binds, then starts the loop. `notify` is called, on any thread, when there is something to
  // collect or the loop has ended. Throws ListenError or std::system_error.
  Server(Config config, ClusterConfig cluster, ListenConfig listen, std::function<void()> notify);
  Server(const Server&) = delete;
  Server& operator=(const Server&) = delete;
  // Stops, and waits for the loop.
  ~Server();

  const std::vector<std::string>& endpoints() const { return endpoints_; }
  // Why listeners are not guarded against a lack of descriptors, or nothing.
  const std::string& acceptGuardFailure() const { return accept_guard_failure_; }
  // An empty frame disconnects.
  void submit(Port port, std::span<const std::uint8_t> frame);
  std::vector<Embedded::Outgoing> collect() { return embedded_.collect(); }

  // Returns the ping's number. Only the loop's own thread answers it, by raising `lastPong` to that
  // number and calling `notify`.
  std::uint64_t ping();
  std::uint64_t lastPong() const { return last_pong_; }

  void stop();
  bool hasEnded() const { return ended_; }
  // Once it has ended: what went wrong, or nothing after a `stop`.
  const std::string& failure() const { return failure_; }

 private:
  void run();
  void loop();
  void answerPings();
  bool turnInPlace();
  void sleep(std::span<pollfd> watched);
  Millis wakeAt() const;
  void returnMemory();

  const std::function<void()> notify_;
  Doorbell doorbell_;
  Embedded embedded_;
  std::unique_ptr<Router> router_;
  std::unique_ptr<LinkManager> link_manager_;
  std::vector<std::string> endpoints_;
  std::string accept_guard_failure_;
  // Whoever holds it may use the link manager. The loop lets go only while it sleeps.
  std::mutex turn_mutex_;
  Millis asleep_until_ = 0;
  std::uint64_t peak_memory_ = 0;
  Millis return_memory_at_ = kNever;
  std::exception_ptr host_failure_;
  std::string failure_;
  std::atomic<std::uint64_t> last_ping_ = 0;
  std::atomic<std::uint64_t> last_pong_ = 0;
  std::atomic<bool> stopping_ = false;
  std::atomic<bool> ended_ = false;
  std::thread thread_;
};

}  // namespace headrace
