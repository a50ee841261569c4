// The real server on its own thread, with embedded clients and ZeroMQ sockets on loopback.
#include <gtest/gtest.h>

#include <algorithm>
#include <chrono>
#include <condition_variable>
#include <filesystem>
#include <mutex>
#include <random>

#include "os/test/raw_ipc_peer.h"
#include "server/server.h"
#include "test/support/rig.h"

namespace headrace::test {
namespace {

using Clock = std::chrono::steady_clock;
constexpr std::chrono::seconds kPatience{30};
constexpr std::uint64_t kEndlessCredit = 1ULL << 40U;
constexpr std::string_view kProducers = "abc";

bool hasEach(std::map<char, std::uint64_t>& heard, std::uint64_t count) {
  return std::all_of(kProducers.begin(), kProducers.end(),
                     [&](char name) { return heard[name] >= count; });
}

std::string newScratchPath() {
  std::random_device random;
  return std::filesystem::temp_directory_path() / ("headrace-" + std::to_string(random()));
}

std::string newIpcAddress() { return "ipc://" + newScratchPath(); }

// Owns a server, and waits for its notifications as the addon does.
class Host {
 public:
  // With a `directory`, every channel is durable, and little stays in memory.
  explicit Host(ClusterConfig cluster = {}, const std::string& directory = {},
                ListenConfig listen = {}) {
    Config core;
    core.busy_poll_us = 60;
    if (!directory.empty()) {
      core.default_rule = durable({});
      core.max_memory_bytes = std::uint64_t{8} * kMiB;
    }
    // libzmq serves the first, and the broker's own thread the others. The last is spelled apart.
    listen.addresses = {"tcp://127.0.0.1:0", newIpcAddress(), "tcp://127.0.0.1:00"};
    listen.loopback_addresses = {listen.addresses.back()};
    server = std::make_unique<Server>(
        ServerConfig{std::move(core), std::move(cluster), std::move(listen), {directory}}, [this] {
          const std::lock_guard lock(mutex_);
          notified_ = true;
          woken_.notify_one();
        });
    std::unique_lock lock(mutex_);
    woken_.wait(lock, [this] { return notified_; });
  }
  Host(const Host&) = delete;
  Host& operator=(const Host&) = delete;
  ~Host() { server.reset(); }

  std::vector<Decoded> collect() {
    std::unique_lock lock(mutex_);
    if (!woken_.wait_for(lock, kPatience, [this] { return notified_; })) {
      throw std::runtime_error("the server never notified its host");
    }
    notified_ = false;
    lock.unlock();
    std::vector<Decoded> frames;
    for (const auto& outgoing : server->collect())
      frames.push_back(decode(bytesOf(outgoing.frame)));
    return frames;
  }

  std::unique_ptr<Server> server;

 private:
  std::mutex mutex_;
  std::condition_variable woken_;
  bool notified_ = false;
};

class Remote {
 public:
  Remote(const std::string& endpoint, std::uint8_t token) {
    socket_.set(zmq::sockopt::linger, 0);
    socket_.set(zmq::sockopt::rcvtimeo, 20);
    socket_.set(zmq::sockopt::sndtimeo, 20);
    socket_.connect(endpoint);
    const Bytes hello = helloFrame({.token = token});
    std::ignore = socket_.send(zmq::buffer(hello));
  }

  // Sends numbered messages, a confirmed batch at a time, until `stop` is set.
  void produce(const std::string& prefix, const std::atomic<bool>& stop) {
    std::uint64_t next = 0;
    for (std::uint64_t sequence = 1; !stop; ++sequence) {
      Texts bodies(20);
      for (std::string& body : bodies) body = prefix + std::to_string(next++);
      BatchWriter writer;
      addOp(writer, {.kind = OpKind::Send, .mode = 1, .name = "jobs"}, bodies);
      const Bytes frame = bytesOf(writer.finish({sequence, received_, sequence}));
      while (!stop && !socket_.send(zmq::buffer(frame))) continue;
      while (!stop && confirmed_ < sequence) read();
    }
  }

 private:
  void read() {
    zmq::message_t message;
    if (!socket_.recv(message)) return;
    const auto* data = message.data<std::uint8_t>();
    const BatchHeader header = decode({data, data + message.size()}).header;
    confirmed_ = std::max(confirmed_, header.received);
    received_ = std::max(received_, header.sequence);
  }

  zmq::context_t context_;
  zmq::socket_t socket_{context_, zmq::socket_type::dealer};
  std::uint64_t confirmed_ = 0;
  std::uint64_t received_ = 0;
};

// A remote producer at each endpoint, on a thread of its own.
class Load {
 public:
  explicit Load(const std::vector<std::string>& endpoints) {
    for (const char name : kProducers) {
      const std::string& endpoint = endpoints.at(kProducers.find(name));
      threads_.emplace_back(
          [this, endpoint, name] { Remote(endpoint, byteOf(name)).produce({name}, stop_); });
    }
  }
  Load(const Load&) = delete;
  Load& operator=(const Load&) = delete;
  ~Load() {
    stop_ = true;
    for (std::thread& thread : threads_) thread.join();
  }

 private:
  std::atomic<bool> stop_ = false;
  std::vector<std::thread> threads_;
};

// As an embedded client, consumes in order until each producer has been heard `count` times.
void consume(Host& host, std::uint64_t count) {
  BatchWriter writer;
  BatchHeader header;
  std::map<char, std::uint64_t> heard;
  const auto deadline = Clock::now() + kPatience;
  host.server->submit(1, helloFrame({}));
  writer.add({.kind = OpKind::Subscribe, .name = "jobs", .number = kEndlessCredit});
  while (!hasEach(heard, count)) {
    ASSERT_TRUE(Clock::now() < deadline);
    ++header.sequence;
    host.server->submit(1, bytesOf(writer.finish(header)));
    for (const Decoded& frame : host.collect()) {
      header.received = std::max(header.received, frame.header.sequence);
      header.pong = std::max(header.pong, frame.header.ping);
      for (const Event& event : frame.events) {
        for (const std::string& body : event.bodies) {
          ASSERT_EQ(body.substr(1), std::to_string(heard[body.at(0)]++));
        }
        writer.add({.kind = OpKind::Settle, .amount = event.op.count(), .number = event.number()});
      }
    }
  }
}

// The cluster bridge, on an embedded port. It accepts each send that is forwarded.
class EmbeddedBridge {
 public:
  // Returns once clients may link.
  explicit EmbeddedBridge(Host& host) : host_(host) {
    host_.server->submit(kPort, helloFrame({.internal = true}));
    writer_.add({.kind = kindOf(BridgeOp::Attach)});
    while (!attached_) exchange();
  }

  // Until each producer has been heard `count` times.
  void serve(std::uint64_t count) {
    const auto deadline = Clock::now() + kPatience;
    while (!hasEach(with_frames_, count)) {
      ASSERT_TRUE(Clock::now() < deadline);
      exchange();
    }
  }

  void disconnect() { host_.server->submit(kPort, {}); }

 private:
  static constexpr Port kPort = 1;

  void exchange() {
    header_.ping = ++header_.sequence;
    host_.server->submit(kPort, bytesOf(writer_.finish(header_)));
    for (const Decoded& frame : host_.collect()) {
      attached_ = attached_ || frame.header.received > 0;
      header_.received = std::max(header_.received, frame.header.sequence);
      header_.pong = std::max(header_.pong, frame.header.ping);
      for (const Event& event : frame.events) take(event);
    }
  }

  void take(const Event& event) {
    if (event.op.kind() == kindOf(BridgeOp::ForwardedFrom)) from_ = event;
    if (event.op.kind() != OpKind::Send) return;
    for (const std::string& body : event.bodies) {
      ASSERT_EQ(body.substr(1), std::to_string(with_frames_[body.at(0)]++));
    }
    writer_.add({.kind = kindOf(BridgeOp::ReplyTo), .id = from_.op.id()});
    writer_.add({.kind = OpKind::Waiting, .amount = event.op.count(), .number = from_.number()});
  }

  Host& host_;
  BatchWriter writer_;
  BatchHeader header_;
  Event from_;
  bool attached_ = false;
  std::map<char, std::uint64_t> with_frames_;
};

}  // namespace

TEST(Threads, RemoteSendsReachTheBridgeInOrderUntilItLeaves) {
  Host host({.enabled = true, .channels = {"jobs"}});
  EmbeddedBridge bridge(host);
  const Load load(host.server->endpoints());
  bridge.serve(2000);
  bridge.disconnect();
  host.server->stop(true);
  while (!host.server->hasEnded()) host.collect();
  EXPECT_EQ(host.server->failure(), "");
}

TEST(Threads, RemoteMessagesReachAnEmbeddedClientInOrder) {
  Host host;
  const Load load(host.server->endpoints());
  consume(host, 5000);
}

TEST(Threads, EachPingIsAnsweredUnderLoad) {
  Host host;
  const Load load(host.server->endpoints());
  for (int round = 0; round < 100; ++round) {
    const std::uint64_t number = host.server->ping();
    while (host.server->lastPong() < number) host.collect();
    EXPECT_EQ(host.server->lastPong(), number);
  }
}

TEST(Threads, StoppingUnderLoadSaysGoodbye) {
  for (int round = 0; round < 5; ++round) {
    Host host;
    const Load load(host.server->endpoints());
    consume(host, 100);
    host.server->stop(true);
    std::optional<Code> goodbye;
    while (!goodbye) {
      for (const Decoded& frame : host.collect()) goodbye = frame.goodbye;
    }
    EXPECT_EQ(goodbye, Code::Closed);
    while (!host.server->hasEnded()) host.collect();
    EXPECT_EQ(host.server->failure(), "");
  }
}

TEST(Threads, DurableMessagesComeInOrderAndWhatIsLeftOutlastsAStopUnderLoad) {
  const std::string directory = newScratchPath();
  {
    Host host({}, directory);
    const Load load(host.server->endpoints());
    consume(host, 1000);
    EXPECT_GT(host.server->storage()->status().syncs, 1U);
    host.server->stop(true);
    while (!host.server->hasEnded()) host.collect();
    EXPECT_EQ(host.server->failure(), "");
  }
  {
    // The last deliveries were never settled.
    const Host host({}, directory);
    EXPECT_TRUE(host.server->hasStarted());
    EXPECT_GT(host.server->storage()->status().loaded_bytes, 0U);
  }
  std::filesystem::remove_all(directory);
}

TEST(Threads, ABacklogIsReadBackWhileMoreIsWritten) {
  constexpr std::uint64_t kJobs = 3000;
  // What is in flight stays in memory, and must leave room for the sends.
  constexpr std::uint64_t kWindow = 100;
  const auto body_of = [](std::uint64_t number) {
    return std::to_string(number).append(8000, '.');
  };
  const std::string directory = newScratchPath();
  {
    Host host({}, directory);
    BatchWriter writer;
    BatchHeader header;
    const auto deadline = Clock::now() + kPatience;
    host.server->submit(1, helloFrame({}));
    for (std::uint64_t sent = 0, heard = 0; heard < kJobs;) {
      ASSERT_TRUE(Clock::now() < deadline);
      for (int count = 0; count < 10 && sent < kJobs; ++count) {
        addOp(writer, {.kind = OpKind::Send, .name = "jobs"}, {body_of(sent++)});
        if (sent == kJobs / 2)
          writer.add({.kind = OpKind::Subscribe, .name = "jobs", .number = kWindow});
      }
      header.ping = ++header.sequence;
      host.server->submit(1, bytesOf(writer.finish(header)));
      for (const Decoded& frame : host.collect()) {
        header.received = std::max(header.received, frame.header.sequence);
        header.pong = std::max(header.pong, frame.header.ping);
        for (const Event& event : frame.events) {
          ASSERT_NE(event.op.kind(), OpKind::Refused);
          if (event.op.kind() != OpKind::Deliver) continue;
          for (const std::string& body : event.bodies) ASSERT_EQ(body, body_of(heard++));
          writer.add(
              {.kind = OpKind::Settle, .amount = event.op.count(), .number = event.number()});
          writer.add({.kind = OpKind::Credit, .number = heard + kWindow});
        }
      }
    }
    EXPECT_GT(host.server->storage()->status().reads, 0U);
  }
  std::filesystem::remove_all(directory);
}

TEST(Threads, AnIpcPeerThatNeverGreetsIsHungUpOn) {
  ListenConfig listen;
  listen.handshake_ms = 50;
  const Host host({}, {}, listen);
  RawIpcPeer peer(host.server->endpoints().at(1).substr(kIpcScheme.size()), kPatience);
  EXPECT_EQ(peer.read(zmtp::greeting().size()), zmtp::greeting());
  EXPECT_EQ(peer.read(1), "");
}

TEST(Threads, AServerMayBeDestroyedWithFramesOnTheirWay) {
  for (int round = 0; round < 5; ++round) {
    Host host;
    const Load load(host.server->endpoints());
    consume(host, 100);
    for (Port port = 2; port < 50; ++port) host.server->submit(port, helloFrame({byteOf(port)}));
    host.server.reset();
  }
}

}  // namespace headrace::test
