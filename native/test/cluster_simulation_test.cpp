// Random clients against the real link manager of a clustered broker, and a model of its bridge.
#include <gtest/gtest.h>

#include <random>

#include "test/support/bridge_model.h"
#include "test/support/seeds.h"

namespace headrace::test {
namespace {

// One op, and what its sender has been told of it.
struct Asked {
  OpKind kind;
  std::size_t count;
  // It cannot be completed without the bridge.
  bool is_remote;
  // Another broker had members of its group when it was sent.
  bool is_wanted;
  bool waits = false;
  bool answered = false;
  bool refused = false;
};

class ClusterActor {
 public:
  ClusterActor(Rig& rig, std::uint8_t token) : end(rig, token) {
    end.dial();
    end.exchange();
    serial = rig.core().last_client_serial;
  }

  void ask(OpFields fields, const Asked& op, std::size_t padding = 0) {
    // A call is answered by its id.
    fields.id = static_cast<std::uint32_t>(asked.size());
    fields.kind = op.kind;
    end.add(fields, Texts(op.count, bodyFor({serial, asked.size()}, padding)));
    asked.push_back(op);
  }

  void react() {
    check(!end.goodbye && !end.saw_gap, "a client's link lasts");
    for (const Event& event : std::exchange(end.events, {})) {
      const OpKind kind = event.op.kind();
      const bool is_call = kind == OpKind::Reply || kind == OpKind::CallFailed;
      Asked& op = asked.at(is_call ? event.op.id() : event.number());
      check(!op.answered, "an op is answered at most once");
      if (kind == OpKind::Waiting && event.op.amount() == 0) {
        check(!std::exchange(op.waits, true), "a sender is told once to wait");
        continue;
      }
      op.answered = true;
      op.refused = kind == OpKind::Refused || kind == OpKind::CallFailed;
      check(op.waits || op.refused || is_call, "a sender is told to wait for a late answer");
    }
  }

  LinkEnd end;
  std::uint32_t serial = 0;
  // By ticket.
  std::vector<Asked> asked;
};

class ClusterSimulation {
 public:
  // With an odd seed the bridge leaves while the clients are still at work.
  explicit ClusterSimulation(std::uint64_t seed) : random_(seed), bridge_leaves_(seed % 2 == 1) {
    for (std::uint8_t token = 1; token <= 3; ++token) actors_.emplace_back(rig_, token);
  }

  void run() {
    // Most can go wrong just after a group gains a member elsewhere, so one after another does.
    for (int left = 10; left > 0; --left) {
      steps(100);
      bridge.hear(std::to_string(++last_heard_));
    }
    for (ClusterActor& actor : actors_) operate(actor);
    if (bridge_leaves_) {
      leave();
    } else {
      drain();
      check(missing() == 0, "a group message reaches the brokers that want it");
      check(rig_.counters().uncrossed == 0, "nothing counts as uncrossed without cause");
      checkReleased();
    }
    checkAnswered();
    rig_.checkEmpties();
  }

  std::uint64_t awaitedCopies() const {
    std::uint64_t count = 0;
    for (const ClusterActor& actor : actors_) {
      for (const Asked& op : actor.asked) count += op.kind == OpKind::GroupSend && op.waits ? 1 : 0;
    }
    return count;
  }

 private:
  static RigConfig clusteredConfig() {
    RigConfig config;
    config.cluster.enabled = true;
    config.cluster.channels = {"shared"};
    config.cluster.publish_window_bytes = 100'000;
    config.default_rule.capacity = 4;
    config.grace_ms = config.silence_ms = 1'000'000;
    return config;
  }

  std::size_t below(std::size_t limit) { return random_() % limit; }

  void operate(ClusterActor& actor) {
    const std::string group = std::to_string(last_heard_ + below(2));
    const std::size_t count = 1 + below(3);
    const std::size_t choice = below(20);
    if (choice < 14) {
      actor.ask({.name = group}, {OpKind::GroupSend, count, false, bridge.heard.contains(group)},
                below(50) == 0 ? 70'000 : below(40));
    } else if (choice == 14) {
      actor.ask({.name = below(2) == 0 ? "shared" : kForeignChannel},
                {OpKind::Send, count, true, false});
    } else if (choice == 15) {
      actor.ask({.name = "service"}, {OpKind::Request, 1, true, false});
    } else if (choice == 16) {
      actor.ask({.name = group}, {OpKind::GroupMembers, 0, true, false});
    } else {
      const OpKind kind = choice == 17 ? OpKind::GroupDiscard : OpKind::GroupAdd;
      actor.ask({.name = group, .other = "plain"}, {kind, 0, false, false});
    }
  }

  void stepBridge() {
    const std::size_t choice = below(7);
    if (choice < 3) {
      for (std::size_t left = below(8); left > 0 && bridge.end.readOne(); --left) bridge.react();
    } else if (choice < 5) {
      for (std::size_t left = below(12); left > 0; --left) bridge.answerOne(random_());
    } else {
      bridge.end.flush();
      for (std::size_t left = below(6); left > 0; --left) bridge.end.writeOne();
    }
  }

  void steps(int count) {
    for (; count > 0; --count) {
      ClusterActor& actor = actors_[below(actors_.size())];
      const std::size_t choice = below(100);
      if (choice < 30) {
        operate(actor);
      } else if (choice < 50) {
        actor.end.flush();
        for (std::size_t left = below(6); left > 0; --left) actor.end.writeOne();
      } else if (choice < 60) {
        for (std::size_t left = below(8); left > 0 && actor.end.readOne(); --left) actor.react();
      } else if (choice < 70) {
        rig_.advance(static_cast<Millis>(below(20)));
      } else if (choice == 70) {
        actor.end.cut();
        actor.end.dial();
      } else if (attached_) {
        stepBridge();
      }
    }
  }

  void exchangeClients() {
    for (ClusterActor& actor : actors_) {
      actor.end.exchange();
      actor.react();
    }
  }

  void drain() {
    exchangeClients();
    bool owed = true;
    for (int round = 0; owed; ++round) {
      check(round < 100, "the bridge's work drains");
      bridge.end.exchange();
      bridge.react();
      owed = false;
      while (bridge.answerOne(0)) owed = true;
    }
    exchangeClients();
  }

  void leave() {
    drain();
    bridge.end.disconnect();
    attached_ = false;
    check(missing() == 0 && rig_.counters().uncrossed == 0, "nothing is lost before it leaves");
    steps(200);
    exchangeClients();
    check(rig_.counters().uncrossed == missing(),
          "each wanted group message counts as uncrossed once the bridge has left");
  }

  // Group messages that another broker wanted, and that never reached the bridge.
  std::uint64_t missing() const {
    std::uint64_t count = 0;
    for (const ClusterActor& actor : actors_) {
      for (Ticket ticket = 0; ticket < actor.asked.size(); ++ticket) {
        const Asked& op = actor.asked[ticket];
        if (op.kind != OpKind::GroupSend || !op.is_wanted) continue;
        const auto found = bridge.crossed.find({actor.serial, ticket});
        count += op.count - (found == bridge.crossed.end() ? 0 : found->second);
      }
    }
    return count;
  }

  void checkAnswered() const {
    for (const ClusterActor& actor : actors_) {
      for (Ticket ticket = 0; ticket < actor.asked.size(); ++ticket) {
        const Asked& op = actor.asked[ticket];
        check(op.answered == (op.waits || op.is_remote), "each forwarded op is answered");
        check(!op.refused || bridge_leaves_, "nothing is refused while the bridge keeps up");
        check(!op.is_remote || bridge.crossed.contains({actor.serial, ticket}) != op.refused,
              "a remote op either crosses or is refused");
      }
    }
  }

  void checkReleased() {
    ClusterActor& actor = actors_.front();
    actor.ask({}, {OpKind::Announce, 0, false, false});
    actor.ask({.name = "1"}, {OpKind::GroupSend, 1, false, true});
    actor.end.exchange();
    check(actor.end.events.empty(), "nobody waits for a bridge that has caught up");
  }

  std::mt19937_64 random_;
  bool bridge_leaves_;
  bool attached_ = true;
  // Groups are named by numbers.
  std::size_t last_heard_ = 0;
  Rig rig_{clusteredConfig()};
  std::deque<ClusterActor> actors_;

 public:
  BridgeModel bridge{rig_};
};

}  // namespace

TEST(Simulation, TheBridgeGetsEachOpInOrderAndEachSenderOneAnswer) {
  std::uint64_t barriers = 0;
  std::uint64_t awaited_copies = 0;
  const std::uint64_t runs = forEachSeed([&](std::uint64_t seed) {
    ClusterSimulation simulation(seed);
    simulation.run();
    barriers += simulation.bridge.barriers;
    awaited_copies += simulation.awaitedCopies();
  });
  if (runs < kUsualRuns) return;
  // The runs must have reached the paths that they are meant to check.
  for (const std::uint64_t count : {barriers, awaited_copies}) EXPECT_GT(count, runs);
}

}  // namespace headrace::test
