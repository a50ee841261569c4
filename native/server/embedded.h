#pragma once

#include <cstdint>
#include <cstring>
#include <functional>
#include <mutex>
#include <span>
#include <string_view>
#include <utility>
#include <vector>

#include "link/network.h"
#include "protocol/link_manager.h"

namespace headrace {

// Names one embedded client's connection.
using Port = std::uint32_t;

// The two queues between the broker and the clients in its own process. The links' windows bound
// both.
class Embedded final : public Network {
 public:
  struct Outgoing {
    Port port;
    Frame frame;
  };

  // `notify` is called, on any thread, when there is something new to collect.
  explicit Embedded(std::function<void()> notify) : notify_(std::move(notify)) {}

  // From the host's thread. An empty frame disconnects. Returns whether no other frame was waiting.
  bool submit(Port port, std::span<const std::uint8_t> frame) {
    std::vector<std::uint8_t> copy(frame.begin(), frame.end());
    const std::lock_guard lock(mutex_);
    incoming_.emplace_back(port, std::move(copy));
    return incoming_.size() == 1;
  }

  std::vector<Outgoing> collect() {
    const std::lock_guard lock(mutex_);
    return std::exchange(outgoing_, {});
  }

  void read(LinkManager& link_manager) {
    std::unique_lock lock(mutex_);
    const auto incoming = std::exchange(incoming_, {});
    lock.unlock();
    for (const auto& [port, frame] : incoming) {
      const std::string_view route(reinterpret_cast<const char*>(&port), sizeof port);
      if (frame.empty()) {
        link_manager.disconnect(*this, route);
      } else {
        link_manager.receive({*this, route, access_}, frame);
      }
    }
  }

  bool send(std::string_view route, const Frame& frame) override {
    Port port = 0;
    std::memcpy(&port, route.data(), sizeof port);
    std::unique_lock lock(mutex_);
    const bool first = outgoing_.empty();
    outgoing_.push_back({port, frame});
    lock.unlock();
    if (first) notify_();
    return true;
  }

  bool isRemote() const override { return false; }

 private:
  const std::function<void()> notify_;
  const Access access_;
  std::mutex mutex_;
  std::vector<std::pair<Port, std::vector<std::uint8_t>>> incoming_;
  std::vector<Outgoing> outgoing_;
};

}  // namespace headrace
