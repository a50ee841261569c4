#pragma once

#include <deque>
#include <map>
#include <optional>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "test/support/rig.h"

namespace headrace::test {

// Names one op of one client: its client's serial, and its ticket.
using OpKey = std::pair<std::uint32_t, Ticket>;

// Each body starts with its origin, since a copy of a group send comes without it.
inline std::string bodyFor(OpKey key, std::size_t padding) {
  return std::to_string(key.first) + " " + std::to_string(key.second) + " " +
         std::string(padding, 'x');
}

inline OpKey keyIn(const std::string& body) {
  return {std::stoul(body), std::stoull(body.substr(body.find(' ')))};
}

// What src/cluster does for its broker, with each answer deferred until the simulation asks for it.
class BridgeModel {
 public:
  explicit BridgeModel(Rig& rig) : end(rig, 0) {
    end.internal = true;
    end.dial();
    end.exchange();
    end.add({.kind = kindOf(BridgeOp::Attach)});
    end.exchange();
  }

  // Acts on what has been read.
  void react() {
    check(!end.goodbye && !end.saw_gap, "the bridge's link lasts");
    for (const Event& event : std::exchange(end.events, {})) {
      const OpKind kind = event.op.kind();
      if (const auto from = std::exchange(from_, std::nullopt)) {
        take(*from, event);
      } else if (kind == kindOf(BridgeOp::ForwardedFrom)) {
        from_ = event;
      } else if (kind == kindOf(BridgeOp::GroupCopies)) {
        takeCopies(event);
      } else if (kind == kindOf(BridgeOp::Barrier)) {
        pending_.push_back({event.op.id(), {.kind = OpKind::Result, .number = event.number()}});
        ++barriers;
      } else {
        check(kind == kindOf(BridgeOp::Interest), "the bridge is sent only what it knows");
        pending_.push_back({0, {.kind = kindOf(BridgeOp::Released), .amount = event.op.amount()}});
      }
    }
  }

  // Sends one of the answers and releases that are owed. Returns false if there is none.
  bool answerOne(std::size_t choice) {
    if (pending_.empty()) return false;
    const auto next = pending_.begin() + static_cast<std::ptrdiff_t>(choice % pending_.size());
    if (next->client_serial != 0)
      end.add({.kind = kindOf(BridgeOp::ReplyTo), .id = next->client_serial});
    end.add(next->op);
    pending_.erase(next);
    return true;
  }

  // Another broker gains members of the group.
  void hear(const std::string& group) {
    end.add({.kind = kindOf(BridgeOp::RemoteGroup), .name = group, .amount = 1});
    heard.insert(group);
    end.exchange();
    react();
  }

  LinkEnd end;
  // The groups that have members at other brokers.
  std::set<std::string> heard;
  // How many messages came with each op that is published.
  std::map<OpKey, std::size_t> crossed;
  std::uint64_t barriers = 0;

 private:
  struct PendingAnswer {
    // 0 is the broker itself.
    std::uint32_t client_serial;
    OpFields op;
  };

  void note(OpKey key, const Event& event) {
    check(key.second >= next_ticket_[key.first], "one sender's ops cross once, and in order");
    next_ticket_[key.first] = key.second + 1;
    crossed[key] = event.bodies.size();
  }

  void takeCopies(const Event& copies) {
    for (const Event& copy : copiesIn(copies)) {
      check(heard.contains(copy.name), "only groups that are held elsewhere are copied");
      note(keyIn(copy.bodies.front()), copy);
    }
    pending_.push_back(
        {0, {.kind = kindOf(BridgeOp::Released), .number = copies.bodies.at(0).size()}});
  }

  void take(const Event& from, const Event& event) {
    const std::uint32_t client_serial = from.op.id();
    const OpKey origin{client_serial, from.number()};
    check(event.bodies.empty() || keyIn(event.bodies.front()) == origin,
          "an op comes with its own origin");
    note(origin, event);
    if (from.op.mode() == 0) return;
    OpFields answer{.kind = event.bodies.empty() ? OpKind::Result : OpKind::Waiting,
                    .id = event.op.id(),
                    .amount = event.op.count(),
                    .number = from.number()};
    if (event.op.kind() == OpKind::Request) answer.kind = OpKind::Reply;
    pending_.push_back({client_serial, answer});
  }

  std::optional<Event> from_;
  std::deque<PendingAnswer> pending_;
  std::map<std::uint32_t, Ticket> next_ticket_;
};

}  // namespace headrace::test
