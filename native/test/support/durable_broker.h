#pragma once

#include <memory>
#include <optional>
#include <string>

#include "test/support/client.h"
#include "test/support/simulated_storage.h"

namespace headrace::test {

// A broker whose channels are durable, on the real database and a simulated disk.
class DurableBrokerTest : public BrokerTest {
 protected:
  DurableBrokerTest() {
    config.default_rule =
        durable({.capacity = UINT32_MAX, .max_bytes = UINT64_MAX, .max_deliveries = 3});
  }

  // Starts a broker on the disk. One that is running is killed.
  void start() {
    storage.reset();
    discardRig();
    if (wall_clock_ms) rig().core().wall_offset = *wall_clock_ms - rig().core().now;
    load();
  }

  void load() {
    storage = std::make_unique<SimulatedStorage>(rig().core(), disk, true, checks_whole);
    storage->start();
    holdCommits(false);
  }

  void stop() {
    storage->stop([this] { storage->finishCommit(); });
  }

  void holdCommits(bool holds) {
    rig().after_turn = [this, holds] {
      if (!holds && storage->changes) storage->writeCommit();
      if (!holds && storage->result) storage->report();
      if (!holds_loads) storage->finishLoad();
      storage->maintain();
    };
    rig().run();
  }

  void idle() {
    for (int round = 0; round < 4; ++round) rig().advance(500);
  }

  // Each is of this size, and starts with its number.
  static Texts numbered(std::uint32_t first, std::uint32_t count, std::size_t size = 1000) {
    Texts bodies;
    for (std::uint32_t number = first; number < first + count; ++number)
      bodies.emplace_back("job " + std::to_string(number) + " ").resize(size, '.');
    return bodies;
  }

  // A hundred at a time, each a millisecond after the last.
  void sendNumbered(TestClient& client, std::string_view channel, std::uint32_t count,
                    const JobOptions& options = {}) {
    for (std::uint32_t sent = 0; sent < count; sent += 100) {
      client.run({.kind = OpKind::SendJob,
                  .name = channel,
                  .number = options.delay_ms,
                  .ms = options.ttl_ms},
                 numbered(sent, 100));
      rig().advance(1);
    }
  }

  // Consumes all that the channel has, two hundred at a time.
  Texts drain(std::string_view channel) {
    TestClient& worker = connect();
    worker.subscribe(channel, 200);
    Texts all;
    for (Texts bodies = worker.bodies(); !bodies.empty(); bodies = worker.bodies()) {
      worker.settle(all.size(), static_cast<std::uint32_t>(bodies.size()));
      all.insert(all.end(), bodies.begin(), bodies.end());
      worker.run({.kind = OpKind::Credit, .number = all.size() + 200});
    }
    worker.unsubscribe(all.size());
    return all;
  }

  // Flips a bit of every copy of the text that the files have.
  void damage(const std::string& text, std::ptrdiff_t offset = 0) {
    std::string& content = disk.contentOf(SimulatedStorage::kPath);
    for (std::size_t at = content.find(text); at != std::string::npos;
         at = content.find(text, at + 1))
      content[at + offset] ^= 1;
  }

  SimulatedDisk disk;
  std::unique_ptr<SimulatedStorage> storage;
  // These two count from the next start.
  bool checks_whole = true;
  std::optional<Millis> wall_clock_ms;
  bool holds_loads = false;
};

}  // namespace headrace::test
