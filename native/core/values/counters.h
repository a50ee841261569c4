#pragma once

#include <array>
#include <cstdint>

namespace headrace {

// Always: accepted = queued + in_flight + consumed + expired + dropped + purged.
struct Counters {
  std::uint64_t clients = 0;
  std::uint64_t channels = 0;
  std::uint64_t groups = 0;
  std::uint64_t memberships = 0;
  std::uint64_t subscriptions = 0;
  std::uint64_t memory_bytes = 0;
  std::uint64_t waiting = 0;
  std::uint64_t queued = 0;
  std::uint64_t in_flight = 0;
  // A part of `queued`.
  std::uint64_t delayed = 0;

  std::uint64_t accepted = 0;
  std::uint64_t consumed = 0;
  std::uint64_t expired = 0;
  std::uint64_t dropped = 0;
  std::uint64_t purged = 0;

  std::uint64_t delivered = 0;
  std::uint64_t returned = 0;
  std::uint64_t redelivered = 0;
  std::uint64_t dead_lettered = 0;
  std::uint64_t missed = 0;
  std::uint64_t unheard = 0;
  std::uint64_t refused = 0;
  std::uint64_t duplicates = 0;
  std::uint64_t uncrossed = 0;
  std::uint64_t replies_dropped = 0;
  std::uint64_t resumed = 0;
  std::uint64_t clients_lost = 0;
  std::uint64_t protocol_errors = 0;
  std::uint64_t failed_handshakes = 0;
  std::uint64_t unauthorized = 0;
  std::uint64_t bytes_in = 0;
  std::uint64_t bytes_out = 0;
};

using Counter = std::uint64_t Counters::*;

struct NamedCounter {
  const char* name;
  Counter counter;
};

// The names that clients see.
inline constexpr auto kCounterCatalogue = std::to_array<NamedCounter>({
    {"clients", &Counters::clients},
    {"channels", &Counters::channels},
    {"groups", &Counters::groups},
    {"memberships", &Counters::memberships},
    {"subscriptions", &Counters::subscriptions},
    {"memoryBytes", &Counters::memory_bytes},
    {"waiting", &Counters::waiting},
    {"queued", &Counters::queued},
    {"inFlight", &Counters::in_flight},
    {"delayed", &Counters::delayed},
    {"accepted", &Counters::accepted},
    {"consumed", &Counters::consumed},
    {"expired", &Counters::expired},
    {"dropped", &Counters::dropped},
    {"purged", &Counters::purged},
    {"delivered", &Counters::delivered},
    {"returned", &Counters::returned},
    {"redelivered", &Counters::redelivered},
    {"deadLettered", &Counters::dead_lettered},
    {"missed", &Counters::missed},
    {"unheard", &Counters::unheard},
    {"refused", &Counters::refused},
    {"duplicates", &Counters::duplicates},
    {"uncrossed", &Counters::uncrossed},
    {"repliesDropped", &Counters::replies_dropped},
    {"resumed", &Counters::resumed},
    {"clientsLost", &Counters::clients_lost},
    {"protocolErrors", &Counters::protocol_errors},
    {"failedHandshakes", &Counters::failed_handshakes},
    {"unauthorized", &Counters::unauthorized},
    {"bytesIn", &Counters::bytes_in},
    {"bytesOut", &Counters::bytes_out},
});

// Counts some bytes of bookkeeping as the broker's memory for as long as it lives.
class MemoryCharge {
 public:
  MemoryCharge(Counters& counters, std::uint64_t bytes)
      : total_(counters.memory_bytes), bytes_(bytes) {
    total_ += bytes_;
  }
  MemoryCharge(const MemoryCharge&) = delete;
  MemoryCharge& operator=(const MemoryCharge&) = delete;
  ~MemoryCharge() { total_ -= bytes_; }

  void add(std::uint64_t bytes) {
    bytes_ += bytes;
    total_ += bytes;
  }
  void subtract(std::uint64_t bytes) {
    bytes_ -= bytes;
    total_ -= bytes;
  }
  void set(std::uint64_t bytes) {
    subtract(bytes_);
    add(bytes);
  }

 private:
  std::uint64_t& total_;
  std::uint64_t bytes_;
};

// What an object costs beyond its own size: allocator headers, its index node and its timer.
inline constexpr std::uint64_t kIndexedBytes = 96;

}  // namespace headrace
