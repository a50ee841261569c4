// Where each kind of op goes in a cluster: it is applied here, given to the bridge, or both.
#include <set>

#include "test/support/client.h"

namespace headrace::test {
namespace {

// What can be seen of one op. An op that is local and changes no counter shows none of these.
const std::string kApplied = "applied ";
const std::string kRefused = "refused ";
// The sender is told to wait for the bridge's answer.
const std::string kWaits = "waits ";
const std::string kForwarded = "forwarded ";
// The bridge gets the op, and owes no answer.
const std::string kFollowUp = "follow-up ";
const std::string kCopied = "copied ";
const std::string kBarrier = "barrier ";

struct RoutingCase {
  // "own!" stands for a channel of the sender, and "near!" for one of another client here.
  OpFields op;
  std::string expected;
  std::size_t bodies = 0;
};

constexpr SubscriptionId kReader = 1;
constexpr SubscriptionId kResponder = 2;
constexpr CallId kOpenCall = 3;
constexpr std::uint32_t kUnknownId = 99;
constexpr Ticket kWaitingSend = 1;

std::vector<RoutingCase> routingCases() {
  using enum OpKind;
  const std::string forwarded = kWaits + kForwarded;
  const std::string then_barrier = kApplied + kWaits + kBarrier;
  const std::string then_copied = kApplied + kCopied;
  std::vector<RoutingCase> cases = {
      {{.kind = Skip}, ""},
      {{.kind = Noted}, ""},
      {{.kind = Announce}, kWaits + kBarrier},
      {{.kind = Send, .name = "shared.q"}, ""},
      {{.kind = Send, .name = "shared.*"}, kRefused, 1},
      {{.kind = GroupSend, .name = "room", .ms = 50}, then_copied, 2},
      {{.kind = GroupSend, .name = "empty"}, then_copied, 1},
      {{.kind = GroupSend, .name = "room"}, ""},
      {{.kind = GroupSend, .name = "*"}, kRefused, 1},
      {{.kind = CancelSend, .number = kWaitingSend}, kApplied + kRefused},
      {{.kind = CancelSend, .number = kUnknownId}, kFollowUp},
      {{.kind = Subscribe, .name = "plain"}, kApplied},
      {{.kind = Subscribe, .name = "own!"}, then_barrier},
      {{.kind = Subscribe, .name = "shared.p!"}, kApplied},
      {{.kind = Subscribe, .name = kForeignChannel}, kRefused},
      {{.kind = Subscribe, .mode = 1, .name = "shared.q", .id = 8, .amount = 9, .number = 5},
       forwarded},
      {{.kind = SubscribeGroup, .name = "shared.*"}, then_barrier},
      {{.kind = SubscribeGroup, .name = "shared.q"}, then_barrier},
      {{.kind = Respond, .name = "shared.q"}, then_barrier},
      {{.kind = Credit, .id = kReader, .number = 2}, kApplied},
      {{.kind = Settle, .id = kReader, .amount = 1}, kApplied},
      {{.kind = Renew, .id = kReader}, ""},
      {{.kind = Unsubscribe, .id = kReader}, kApplied},
      {{.kind = Reply, .id = kResponder}, kApplied, 1},
      // It is counted as dropped.
      {{.kind = Reply, .id = kUnknownId}, kApplied, 1},
      {{.kind = Request, .name = "service"}, kApplied, 1},
      {{.kind = Request, .name = "elsewhere", .id = 8, .ms = 50}, kForwarded, 1},
      {{.kind = Pull, .id = kOpenCall, .amount = 1}, kApplied},
      {{.kind = CancelCall, .id = kOpenCall}, kApplied},
      {{.kind = GroupRestore, .name = "hall", .other = "own!"}, kApplied},
      {{.kind = Stats}, kApplied},
      {{.kind = ListChannels, .name = "*"}, kApplied},
      {{.kind = ListGroups, .name = "*"}, kApplied},
      {{.kind = GroupMembers, .name = "room"}, forwarded},
      {{.kind = PurgeAll, .name = "held*", .number = 2}, kApplied + forwarded},
  };
  for (const OpKind kind : {Credit, Settle, Renew, Unsubscribe, Pull, CancelCall}) {
    cases.push_back({{.kind = kind, .id = kUnknownId, .amount = 2, .number = 3}, kFollowUp});
  }
  for (const char* here : {"plain", "own!", "near!", "shared.p!"}) {
    cases.push_back({{.kind = Send, .name = here}, kApplied, 1});
    cases.push_back({{.kind = SendJob, .name = here, .other = "key"}, kApplied, 1});
    cases.push_back({inLane({.name = here}, {"lane"}), kApplied, 1});
    cases.push_back({{.kind = Pause, .name = here}, kApplied});
    cases.push_back({{.kind = Resume, .name = here}, kApplied});
    cases.push_back({{.kind = Peek, .name = here}, kApplied});
    cases.push_back({{.kind = Redrive, .name = "held", .other = here}, kApplied});
    cases.push_back({{.kind = Remove, .name = here}, kApplied});
    cases.push_back({{.kind = Reclaim, .name = here, .id = 77}, kApplied});
    cases.push_back({{.kind = Purge, .name = here}, kApplied});
    cases.push_back({{.kind = GroupAdd, .name = "hall", .other = here}, then_barrier});
    cases.push_back({{.kind = GroupDiscard, .name = "room", .other = here}, kApplied});
  }
  for (const char* away : {"shared.q", kForeignChannel}) {
    cases.push_back({{.kind = Send, .mode = 1, .name = away, .amount = 7, .ms = 50}, forwarded, 2});
    cases.push_back({{.kind = SendJob, .name = away, .number = 50}, kRefused, 1});
    cases.push_back({inLane({.name = away}, {"lane"}), kRefused, 1});
    cases.push_back({{.kind = Pause, .name = away}, kRefused});
    cases.push_back({{.kind = Resume, .name = away}, kRefused});
    cases.push_back({{.kind = Peek, .name = away}, kRefused});
    cases.push_back({{.kind = Redrive, .name = away}, kRefused});
    cases.push_back({{.kind = Remove, .name = away}, kRefused});
    cases.push_back({{.kind = Redrive, .name = "held", .other = away}, kRefused});
    cases.push_back({{.kind = Purge, .name = away}, forwarded});
    cases.push_back({{.kind = GroupAdd, .name = "hall", .other = away}, forwarded});
    cases.push_back({{.kind = GroupDiscard, .name = "room", .other = away}, forwarded});
  }
  return cases;
}

// A broker at which the sender has something for each local op to act on. The bridge releases no
// interest, so every barrier shows.
class RoutingScene {
 public:
  enum class Sender : std::uint8_t { ClusterClient, LoneClient, Bridge };

  explicit RoutingScene(Sender sender)
      : rig_(configFor(sender)), sender_(sender == Sender::Bridge ? bridge_ : client_) {
    bridge_.internal = true;
    link(bridge_);
    if (sender != Sender::LoneClient) bridge_.run({.kind = kindOf(BridgeOp::Attach)});
    if (sender == Sender::ClusterClient)
      bridge_.run({.kind = kindOf(BridgeOp::RemoteGroup), .name = "*", .amount = 1});
    link(near_);
    link(client_);
    serial_ = rig_.core().last_client_serial;
    // Tickets count a link's ops, and the bridge has used one to attach.
    if (sender != Sender::Bridge) sender_.run({.kind = OpKind::Skip});
    sender_.sendWaiting("full", {"in", "waiting"});
    sender_.send("held", {"held", "queued"});
    sender_.subscribe("held", 1, kReader);
    sender_.run({.kind = OpKind::Respond, .name = "service", .id = kResponder, .number = 9});
    sender_.run({.kind = OpKind::Request, .name = "service", .id = kOpenCall}, {"call"});
    for (const char* name : {"plain", "own!", "near!", "shared.p!"}) {
      sender_.groupAdd("room", resolve(name));
    }
    bridge_.exchange();
    bridge_.events.clear();
    sender_.events.clear();
  }

  std::string observe(const RoutingCase& each) {
    const std::string name = resolve(each.op.name);
    const std::string other = resolve(each.op.other);
    OpFields op = each.op;
    op.name = name;
    op.other = other;
    const Texts bodies(each.bodies, "body");
    const auto before = state();
    const Ticket ticket = sender_.run(op, bodies);
    const bool refused = !sender_.take(OpKind::Refused).empty();
    const bool waits = !sender_.take(OpKind::Waiting).empty();
    bridge_.take(kindOf(BridgeOp::Interest));

    std::string seen = state() != before || !client_.events.empty() ? kApplied : "";
    if (refused) seen += kRefused;
    if (waits) seen += kWaits;
    for (std::size_t index = 0; index < bridge_.events.size(); ++index) {
      const Event& event = bridge_.events[index];
      if (event.op.kind() == kindOf(BridgeOp::GroupCopies)) {
        seen += kCopied;
        expectUnchanged(copiesIn(event).at(0), op, bodies);
      }
      if (event.op.kind() != kindOf(BridgeOp::ForwardedFrom) &&
          event.op.kind() != kindOf(BridgeOp::Barrier))
        continue;
      EXPECT_EQ(event.op.id(), serial_);
      EXPECT_EQ(event.number(), ticket);
      if (event.op.kind() == kindOf(BridgeOp::Barrier)) {
        seen += kBarrier;
      } else {
        seen += event.op.mode() == 1 ? kForwarded : kFollowUp;
        expectUnchanged(bridge_.events.at(++index), op, bodies);
      }
    }
    EXPECT_FALSE(sender_.goodbye);
    rig_.checkEmpties();
    return seen;
  }

 private:
  static RigConfig configFor(Sender sender) {
    RigConfig config;
    config.cluster.enabled = sender != Sender::LoneClient;
    config.cluster.channels = {"other", "shared.*"};
    config.rules = {{.match = "full", .capacity = 1}};
    return config;
  }

  static void expectUnchanged(const Event& got, const OpFields& op, const Texts& bodies) {
    EXPECT_TRUE(got.op.kind() == op.kind && got.op.mode() == op.mode && got.name == op.name &&
                got.other == op.other && got.op.id() == op.id && got.op.amount() == op.amount &&
                got.number() == op.number && got.op.ms() == static_cast<double>(op.ms) &&
                got.bodies == bodies);
  }

  void link(TestClient& client) {
    client.reconnect();
    client.id = newestClientId(rig_.core());
  }

  std::string resolve(std::string_view name) const {
    if (name == "own!") return "own." + sender_.id + "!";
    return name == "near!" ? "own." + near_.id + "!" : std::string(name);
  }

  std::vector<std::uint64_t> state() {
    const Counters& is = rig_.counters();
    return {is.accepted, is.consumed,      is.delivered,   is.waiting,        is.unheard,
            is.purged,   is.subscriptions, is.memberships, is.replies_dropped};
  }

  Rig rig_;
  TestClient bridge_{rig_, 0};
  TestClient near_{rig_, 1};
  TestClient client_{rig_, 2};
  TestClient& sender_;
  std::uint32_t serial_ = 0;
};

std::string describe(const RoutingCase& each) {
  return std::string(wire::EnumNameOpKind(each.op.kind)) + " " + std::string(each.op.name) + " " +
         std::string(each.op.other) + " id " + std::to_string(each.op.id);
}

}  // namespace

TEST(Routing, EachOpOfAClientGoesWhereItBelongs) {
  for (const RoutingCase& each : routingCases()) {
    SCOPED_TRACE(describe(each));
    EXPECT_EQ(RoutingScene(RoutingScene::Sender::ClusterClient).observe(each), each.expected);
  }
}

TEST(Routing, NothingCrossesWithoutAClusterOrFromTheBridgeItself) {
  for (const auto sender : {RoutingScene::Sender::LoneClient, RoutingScene::Sender::Bridge}) {
    for (const RoutingCase& each : routingCases()) {
      SCOPED_TRACE(describe(each));
      const std::string seen = RoutingScene(sender).observe(each);
      EXPECT_TRUE(seen.empty() || seen == kApplied || seen == kRefused ||
                  seen == kApplied + kRefused)
          << seen;
    }
  }
}

TEST(Routing, EveryOpThatAClientMaySendHasACase) {
  // Close ends the link before it could be routed.
  std::set<OpKind> covered = {OpKind::Close};
  for (const RoutingCase& each : routingCases()) covered.insert(each.op.kind);
  for (const OpKind kind : wire::EnumValuesOpKind()) {
    EXPECT_TRUE(kind >= OpKind::Deliver || covered.contains(kind)) << wire::EnumNameOpKind(kind);
  }
}

}  // namespace headrace::test
