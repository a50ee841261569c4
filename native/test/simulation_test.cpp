// Random clients against the real link manager.
#include <gtest/gtest.h>

#include <algorithm>
#include <random>

#include "core/operations/subscriptions.h"
#include "test/support/ledger.h"
#include "test/support/rig.h"
#include "test/support/seeds.h"

namespace headrace::test {
namespace {

// `brief!` and `latest!` may lose messages by their rules.
constexpr std::array kChannels{"jobs", "shared", "solo!", "brief!", "latest!", "lanes"};

bool isAcknowledged(const std::string& channel) { return channel == "jobs" || channel == "lanes"; }

// An application's view of one subscription.
struct Reader {
  std::string channel;
  std::uint64_t window = 0;
  std::uint64_t next_number = 0;
  std::deque<std::string> buffer = {};
};

struct Sent {
  std::size_t first_index;
  std::size_t count;
  std::uint64_t sequence;
  bool waiting = false;
};

class Actor {
 public:
  Actor(Rig& rig, Ledger& ledger, std::uint8_t index, bool links_end)
      : end(rig, index), core_(rig.core()), ledger_(ledger), index_(index), links_end_(links_end) {
    end.on_lost = [this] { forgetLink(); };
    end.dial();
    end.exchange();
  }

  void send(const OpFields& fields, std::size_t count, std::size_t padding) {
    const Sent sent{ledger_.size(), count, end.sequence + 1};
    Texts bodies(count);
    // One number for each lane and priority.
    const std::uint32_t lane = fields.other.empty() ? 0 : fields.id << 8U | byteOf(fields.other[0]);
    for (std::string& body : bodies)
      body = ledger_.send(index_, std::string(fields.name), padding, lane);
    sent_.emplace(end.add(fields, bodies), sent);
  }

  void cancelOneWaiting() {
    for (const auto& [ticket, sent] : sent_) {
      if (!sent.waiting) continue;
      end.add({.kind = OpKind::CancelSend, .number = ticket});
      return;
    }
  }

  void subscribe(const std::string& channel, std::uint64_t window) {
    readers.emplace(++last_id_, Reader{channel, window});
    end.add({.kind = OpKind::Subscribe,
             .mode = byteOf(isAcknowledged(channel)),
             .name = channel,
             .id = last_id_,
             .number = window});
  }

  void unsubscribe(SubscriptionId id) {
    end.add({.kind = OpKind::Unsubscribe, .id = id, .number = readers.at(id).next_number});
    readers.erase(id);
  }

  void settle(SubscriptionId id, std::size_t count, Outcome outcome, Millis delay_ms = 0) {
    Reader& reader = readers.at(id);
    count = std::min(count, reader.buffer.size());
    if (count == 0) return;
    if (!isAcknowledged(reader.channel)) outcome = Outcome::Consumed;
    end.add({.kind = OpKind::Settle,
             .mode = byteOf(outcome),
             .id = id,
             .amount = static_cast<std::uint32_t>(count),
             .number = reader.next_number,
             .ms = delay_ms});
    for (; count > 0; --count, ++reader.next_number, reader.buffer.pop_front()) {
      if (outcome != Outcome::Consumed) continue;
      ledger_.consume(reader.channel, reader.buffer.front(),
                      links_end_ && isAcknowledged(reader.channel), hasLostLink());
    }
    end.add({.kind = OpKind::Credit, .id = id, .number = reader.next_number + reader.window});
  }

  // Acts on what has been read.
  void react() {
    check(!end.saw_gap, "no frame is skipped");
    check(end.goodbye != Code::ProtocolMismatch, "a correct client is never accused");
    for (const Event& event : std::exchange(end.events, {})) {
      if (event.op.kind() == OpKind::Deliver) onDelivery(event);
      if (event.op.kind() == OpKind::Waiting || event.op.kind() == OpKind::Refused) onAnswer(event);
    }
  }

  LinkEnd end;
  std::map<SubscriptionId, Reader> readers;

 private:
  bool hasLostLink() const {
    return std::none_of(core_.clients.begin(), core_.clients.end(), [&](const auto& client) {
      return static_cast<const Link&>(client.second.sink).number() == end.link;
    });
  }

  void onDelivery(const Event& event) {
    const auto found = readers.find(event.op.id());
    if (found == readers.end()) return;
    Reader& reader = found->second;
    check(event.number() == reader.next_number + reader.buffer.size(), "deliveries count up");
    reader.buffer.insert(reader.buffer.end(), event.bodies.begin(), event.bodies.end());
    check(reader.buffer.size() <= reader.window, "deliveries stay within credit");
  }

  void onAnswer(const Event& event) {
    const auto found = sent_.find(event.number());
    if (found == sent_.end()) return;
    Sent& sent = found->second;
    sent.waiting = event.op.amount() + event.op.extra() < sent.count;
    for (std::size_t offset = 0; offset < event.op.extra(); ++offset) {
      ledger_.mark(sent.first_index + event.op.amount() + offset, Ledger::Fate::Refused);
    }
  }

  void forgetLink() {
    check(links_end_, "a link lasts through its grace period");
    for (const auto& [ticket, sent] : sent_) {
      if (sent.sequence <= end.confirmed && !sent.waiting) continue;
      for (std::size_t offset = 0; offset < sent.count; ++offset) {
        ledger_.mark(sent.first_index + offset, Ledger::Fate::Unknown);
      }
    }
    sent_.clear();
    readers.clear();
  }

  const Core& core_;
  Ledger& ledger_;
  std::uint8_t index_;
  bool links_end_;
  SubscriptionId last_id_ = 0;
  std::map<Ticket, Sent> sent_;
};

class Simulation {
 public:
  // With an even seed every break is shorter than the grace period, so nothing at all may be lost.
  explicit Simulation(std::uint64_t seed)
      : random_(seed), links_end_(seed % 2 == 1), rig_(randomConfig()) {
    for (std::uint8_t index = 0; index < 4; ++index) {
      actors_.emplace_back(rig_, ledger_, index, links_end_);
    }
  }

  // Returns the broker's counters at the end.
  Counters run() {
    for (int left = 1500; left > 0; --left) step(actors_[below(actors_.size())]);
    drain();
    const Counters counters = rig_.counters();
    ledger_.checkRefusalsHeld();
    ledger_.checkNothingLost("jobs");
    ledger_.checkNothingLost("lanes");
    if (!links_end_) {
      ledger_.checkNothingLost("shared");
      ledger_.checkNothingLost("solo!");
      check(counters.consumed == ledger_.consumed, "the broker counts what was consumed");
    }
    rig_.checkEmpties();
    return counters;
  }

 private:
  std::size_t below(std::size_t limit) { return random_() % limit; }
  Millis millisBelow(std::size_t limit) { return static_cast<Millis>(below(limit)); }

  RigConfig randomConfig() {
    RigConfig config;
    config.default_rule = {.capacity = static_cast<std::uint32_t>(1 + below(60)),
                           .max_bytes = 30'000 + below(200'000),
                           .ttl_ms = kNever,
                           .max_deliveries = UINT32_MAX};
    config.rules = {{.match = "brief!", .capacity = 30, .ttl_ms = 200},
                    {.match = "latest!", .capacity = 3, .drop_oldest = true}};
    Rule& lanes = config.rules.emplace_back(config.default_rule);
    lanes.match = "lanes";
    lanes.starts.concurrency = static_cast<std::uint32_t>(2 + below(6));
    lanes.lane_starts = {.concurrency = 1, .rate_max = 3, .rate_per_ms = 1 + millisBelow(100)};
    lanes.lane_capacity = static_cast<std::uint32_t>(1 + below(20));
    config.grace_ms = links_end_ ? 200 : 1'000'000;
    config.silence_ms = links_end_ ? 2000 : 1'000'000;
    return config;
  }

  void operate(Actor& actor) {
    const char* channel = kChannels.at(below(kChannels.size()));
    const std::size_t choice = below(20);
    const std::size_t count = 1 + below(8);
    const std::size_t padding = below(below(10) == 0 ? 20'000 : 40);
    if (choice < 5) {
      const OpFields send{.kind = OpKind::Send, .mode = byteOf(below(2)), .name = channel};
      const LaneChoice lane{std::array{"", "x", "y", "z"}.at(below(4)), below(4) == 0 ? 1 : 0};
      actor.send(send.name == "lanes" ? inLane(send, lane) : send, count, padding);
    } else if (choice == 5) {
      actor.send({.kind = OpKind::GroupSend, .name = "room"}, count, padding);
    } else if (choice == 6) {
      const OpKind kind = below(3) == 0 ? OpKind::GroupDiscard : OpKind::GroupAdd;
      actor.end.add({.kind = kind, .name = "room", .other = channel, .ms = millisBelow(3000)});
    } else if (choice == 7) {
      actor.cancelOneWaiting();
      actor.end.add({.kind = below(6) == 0 ? OpKind::Pause : OpKind::Resume, .name = channel});
    } else if (actor.readers.size() < below(4)) {
      actor.subscribe(channel, 1 + below(30));
    } else if (!actor.readers.empty()) {
      const auto skip = static_cast<std::ptrdiff_t>(below(actor.readers.size()));
      const SubscriptionId id = std::next(actor.readers.begin(), skip)->first;
      if (choice < 10) return actor.unsubscribe(id);
      const Outcome outcome = choice < 13 ? Outcome::Retry : Outcome::Consumed;
      actor.settle(id, count, outcome, choice == 10 ? millisBelow(300) : 0);
    }
  }

  void step(Actor& actor) {
    const std::size_t choice = below(100);
    if (choice < 45) {
      operate(actor);
    } else if (choice < 65) {
      actor.end.flush();
      for (std::size_t left = below(6); left > 0; --left) actor.end.writeOne();
    } else if (choice < 85) {
      for (std::size_t left = below(8); left > 0 && actor.end.readOne(); --left) actor.react();
    } else if (choice < 96) {
      rig_.advance(millisBelow(below(20) == 0 ? 600 : 20));
    } else if (choice < 97) {
      actor.end.cut();
    } else if (!actor.end.welcomed || actor.end.goodbye || below(4) == 0) {
      actor.end.dial();
    }
  }

  void exchangeAll() {
    for (Actor& actor : actors_) {
      actor.end.exchange();
      actor.react();
    }
  }

  // Everyone comes back and gives up reading; then one client consumes all that is left.
  void drain() {
    for (Actor& actor : actors_) actor.end.dial();
    exchangeAll();
    for (Actor& actor : actors_) {
      while (!actor.readers.empty()) actor.unsubscribe(actor.readers.begin()->first);
    }
    exchangeAll();
    Actor& last = actors_.front();
    for (const char* channel : kChannels) {
      last.end.add({.kind = OpKind::Resume, .name = channel});
      last.subscribe(channel, 1000);
    }
    const Counters& counters = rig_.counters();
    for (int round = 0; counters.queued + counters.in_flight + counters.waiting > 0; ++round) {
      check(round < 5000, "the queues drain");
      for (const auto& reader : last.readers) last.settle(reader.first, 1000, Outcome::Consumed);
      rig_.advance(10);
      exchangeAll();
    }
    exchangeAll();
  }

  std::mt19937_64 random_;
  bool links_end_;
  Rig rig_;
  Ledger ledger_;
  std::deque<Actor> actors_;
};

}  // namespace

TEST(Simulation, KeepsOrderAndLosesAndRepeatsNothing) {
  Counters total;
  const std::uint64_t runs = forEachSeed([&](std::uint64_t seed) {
    const Counters counters = Simulation(seed).run();
    for (const auto& named : kCounterCatalogue) total.*named.counter += counters.*named.counter;
  });
  if (runs < kUsualRuns) return;
  // The runs must have reached the paths that they are meant to check.
  for (const Counter counter :
       {&Counters::consumed, &Counters::returned, &Counters::redelivered, &Counters::expired,
        &Counters::missed, &Counters::refused, &Counters::resumed, &Counters::clients_lost}) {
    EXPECT_GT(total.*counter, runs);
  }
}

}  // namespace headrace::test
