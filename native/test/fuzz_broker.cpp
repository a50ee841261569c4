// Reads its input as a script for three clients: well-formed ops, damaged batches, raw frames,
// broken connections and clock steps. In a cluster the bridge is a fourth. The core is audited
// after each turn. With durable channels, the script also decides how and when each commit ends.
#include <fuzzer/FuzzedDataProvider.h>

#include <algorithm>
#include <array>
#include <map>
#include <set>

#include "core/operations/durability.h"
#include "core/operations/paging.h"
#include "core/operations/recovery.h"
#include "test/support/rig.h"

namespace headrace::test {
namespace {

RigConfig tightConfig(std::uint8_t flags) {
  const bool little_memory = (flags & 1U) != 0;
  RigConfig config;
  config.cluster.enabled = (flags & 2U) != 0;
  if (config.cluster.enabled) config.cluster.channels = {"ab", "c*"};
  config.rules = {
      {.match = "a", .capacity = 4, .max_bytes = 100, .max_deliveries = 2, .dead_letter = "b"},
      {.match = "b", .capacity = 3, .drop_oldest = true, .max_deliveries = 1, .dead_letter = "a"},
      {.match = "a*", .capacity = 40, .ttl_ms = 50, .max_deliveries = 3, .dead_letter = "dead"}};
  config.rules[2].backoff_first_ms = 20;
  config.rules[2].backoff_max_ms = 600;
  if ((flags & 8U) != 0) {
    config.rules[0].lane_starts.concurrency = config.rules[2].lane_starts.concurrency = 1;
    config.rules[0].lane_capacity = config.rules[2].lane_capacity = 2;
    config.rules[1].starts.concurrency = 2;
  }
  if ((flags & 16U) != 0) {
    config.rules[0].starts = {.rate_max = 3, .rate_per_ms = 600};
    config.rules[1].lane_starts = {.concurrency = 2, .rate_max = 2, .rate_per_ms = 30};
  }
  if ((flags & 4U) != 0) {
    for (Rule& rule : config.rules) rule = durable(rule);
    config.default_rule = durable({});
    config.never_durable = config.cluster.channels;
  }
  config.max_memory_bytes = little_memory ? 150 * kKiB : 8 * kMiB;
  config.max_message_bytes = 12 * kKiB;
  config.max_outbox_bytes = 20 * kKiB;
  config.group_ttl_ms = config.reclaim_ms = 1000;
  config.max_channels = config.max_memberships = config.max_subscriptions = 8;
  config.max_groups = 4;
  config.max_clients = 3;
  return config;
}

// Keeps the blocks and the ids, to check that the core reads only what it has stored, and leaves
// nothing behind.
class MemoryJournal final : public Journal {
 public:
  void begin(std::uint64_t position) override { end_ = position; }
  LogPlace write(const Record& record) override {
    if (const auto* span = std::get_if<SpanRecord>(&record)) spans.insert(span->id);
    if (const auto* removal = std::get_if<RemovalRecord>(&record)) spans.erase(removal->id);
    // Large, so that the log soon needs upkeep.
    constexpr std::uint32_t kBytes = 1000;
    return {std::exchange(end_, end_ + kBytes), kBytes};
  }
  void seal(StoredId block, std::string origin, std::span<const std::uint8_t> records) override {
    blocks[block] = std::pair(std::move(origin), Bytes(records.begin(), records.end()));
  }
  void deleteRow(StoredId block) override { blocks.erase(block); }
  std::uint64_t end() const override { return end_; }
  void commit(const CommitRequest& /*request*/) override {}
  void load(std::vector<BlockRead> started) override { reads_ = std::move(started); }
  void publish(const StorageUsage& /*usage*/) override {}

  // A damaged block keeps its first record.
  void finishLoad(Core& core, ReadOutcome outcome) {
    if (reads_.empty()) return;
    for (BlockRead& read : reads_) {
      const auto& [origin, records] = blocks.at(read.id);
      check(records.size() == read.buffer.size(), "a block is read as it was sealed");
      std::copy(records.begin(), records.end(), read.buffer.begin());
      read = {read.id, read.buffer, outcome, origin, {0}, "The disk cannot be read."};
      if (outcome == ReadOutcome::Damaged) damaged.insert(read.id);
    }
    loaded(core, std::exchange(reads_, {}));
  }

  std::set<StoredId> spans;
  std::map<StoredId, std::pair<std::string, Bytes>> blocks;
  std::set<StoredId> damaged;

 private:
  std::uint64_t end_ = 0;
  std::vector<BlockRead> reads_;
};

const CommitResult kRoomy{.room_bytes = std::uint64_t{64} * kMiB, .spare_bytes = kMiB};

class Script {
 public:
  Script(const std::uint8_t* data, std::size_t size)
      : input_(data, size), rig_(tightConfig(input_.ConsumeIntegral<std::uint8_t>())) {
    if (rig_.core().config.default_rule.durable) Recovery(rig_.core(), journal_).finish(kRoomy);
    rig_.after_turn = [this] {
      if (holds_commits_) return;
      finishCommit(has_failed_ ? CommitResult{false, DiskState::Failed} : kRoomy);
      journal_.finishLoad(rig_.core(), ReadOutcome::Intact);
    };
    bridge_.internal = true;
    if (isClustered()) attachBridge();
    clients_[0].revision = clients_[2].revision = kProtocolRevision;
    for (LinkEnd& client : clients_) {
      client.dial();
      client.exchange();
      names_.push_back("own." + newestClientId(rig_.core()) + "!");
    }
  }

  void run() {
    while (input_.remaining_bytes() > 0) {
      const std::uint32_t actor = below(clients_.size() + (isClustered() ? 1 : 0));
      if (actor < clients_.size()) {
        step(clients_.at(actor));
      } else {
        stepBridge();
      }
    }
    holds_commits_ = false;
    rig_.checkEmpties();
    for (const StoredId id : journal_.damaged) journal_.blocks.erase(id);
    check(has_failed_ || (journal_.spans.empty() && journal_.blocks.empty()),
          "an empty broker stores nothing");
  }

 private:
  bool isClustered() { return rig_.is_clustered; }

  void finishCommit(const CommitResult& result) {
    if (rig_.core().transactions.committing) committed(rig_.core(), result);
  }

  void stepDisk() {
    const auto state = has_failed_ ? DiskState::Failed : static_cast<DiskState>(below(3));
    has_failed_ = state == DiskState::Failed;
    const bool is_stored =
        state == DiskState::Working || (state == DiskState::Full && input_.ConsumeBool());
    finishCommit({is_stored, state, "The disk is in trouble.", kRoomy.room_bytes});
    journal_.finishLoad(rig_.core(), static_cast<ReadOutcome>(below(3)));
    holds_commits_ = below(4) != 0;
  }

  std::uint32_t below(std::size_t limit) {
    return input_.ConsumeIntegralInRange<std::uint32_t>(0, static_cast<std::uint32_t>(limit - 1));
  }

  // Mostly small, so that ids and numbers meet.
  std::uint32_t number(std::uint32_t usual_limit) {
    const std::uint32_t choice = below(256);
    return choice < 250 ? choice % usual_limit : input_.ConsumeIntegral<std::uint32_t>();
  }

  Millis duration() { return input_.PickValueInArray<Millis>({0, 1, 30, 600, 2500, 40'000}); }

  std::string name() {
    const std::uint32_t choice = below(names_.size() + 1);
    return choice < names_.size() ? names_[choice] : input_.ConsumeRandomLengthString(255);
  }

  void addOpTo(LinkEnd& client) {
    // Past Resume come the three two-way kinds, one that is unknown, and the bridge's own.
    const std::uint32_t choice = below(37);
    if (choice == 36) return addOpTo(client, bridgeKind());
    addOpTo(client, static_cast<OpKind>(choice < 32 ? choice : choice - 32 + 64));
  }

  OpKind bridgeKind() {
    return input_.PickValueInArray({kindOf(BridgeOp::Attach), kindOf(BridgeOp::ReplyTo),
                                    kindOf(BridgeOp::Released), kindOf(BridgeOp::RemoteGroup),
                                    kindOf(BridgeOp::AwaitStored), kindOf(BridgeOp::GroupCopies),
                                    kindOf(BridgeOp::ForwardedFrom)});
  }

  void addOpTo(LinkEnd& client, OpKind kind) {
    const std::string first = name();
    const std::string second = below(4) == 3 ? "" : name();
    Texts bodies;
    if (kind == OpKind::Send || kind == OpKind::GroupSend) bodies.resize(below(12));
    if (kind == OpKind::Request || kind == OpKind::Reply || kind == OpKind::Deliver ||
        kind == OpKind::SendJob || kind == OpKind::SendInLane || kind == OpKind::Settle)
      bodies.resize(below(3));
    for (std::string& body : bodies) {
      body.resize(input_.PickValueInArray<std::size_t>({0, 1, 9, 60, 101, 900, 9000, 13'000}));
    }
    const bool takes_options = kind == OpKind::SendJob || kind == OpKind::SendInLane ||
                               kind == OpKind::Peek || kind == OpKind::Redrive ||
                               kind == OpKind::Remove;
    const OpFields fields{
        .kind = kind,
        .mode = byteOf(number(kind == OpKind::Settle || kind == OpKind::Reply ? 9 : 2)),
        .name = first,
        .other = second,
        .id = number(3),
        .amount = number(6),
        // It would name options that its batch lacks, and end the link.
        .extra = takes_options ? 0 : number(3),
        .number = number(16),
        .ms = below(8) == 7 ? kNever : duration()};
    if (takes_options && input_.ConsumeBool()) {
      client.add(fields, bodies, options());
    } else {
      client.add(fields, bodies);
    }
  }

  OpOptions options() {
    OpOptions chosen{.replacement = below(4), .key = below(2) == 0 ? "" : name()};
    if (below(3) == 0)
      chosen.id = wire::MessageId(number(16), static_cast<std::uint32_t>(rig_.core().now),
                                  input_.ConsumeBool());
    if (below(4) == 0) chosen.failed_in = name();
    if (below(4) == 0) chosen.state = static_cast<wire::MessageState>(below(4));
    for (std::uint32_t count = below(3); count > 0; --count) chosen.later_keys.push_back(name());
    return chosen;
  }

  // Random ops seldom line up into a delivery, so this makes one that is likely to.
  void feed(LinkEnd& client) {
    const bool call = input_.ConsumeBool();
    const std::string& target = names_.at(below(4));
    const std::uint32_t id = below(8);
    client.add({.kind = call ? OpKind::Respond : OpKind::Subscribe,
                .mode = byteOf(below(2)),
                .name = target,
                .id = id,
                .amount = 30 * below(2),
                .number = 16});
    if (!call) client.add(demand(id, 16));
    OpFields send{.kind = call ? OpKind::Request : OpKind::Send, .name = target, .id = id};
    if (!call && input_.ConsumeBool())
      send = inLane(send, {names_.at(below(2)), static_cast<int>(below(2))});
    client.add(send, Texts(call ? 1 : 1 + below(6), "body"));
    client.exchange();
  }

  // Settles, answers or gives back part of a delivery that the client really had.
  void answer(LinkEnd& client) {
    std::erase_if(client.events, [](const Event& event) {
      return event.op.kind() != OpKind::Deliver || event.bodies.empty();
    });
    if (client.events.empty()) return;
    const Event& delivery = client.events[client.events.size() - 1 - below(client.events.size())];
    const auto kind =
        input_.PickValueInArray({OpKind::Settle, OpKind::Reply, OpKind::Pull, OpKind::Unsubscribe});
    const std::uint32_t skip = below(delivery.op.count());
    const std::uint8_t mode = byteOf(below(kind == OpKind::Unsubscribe ? 2 : 9));
    client.add({.kind = kind,
                .mode = mode,
                .id = delivery.op.id(),
                .amount = 1 + below(delivery.op.count() - skip),
                .number = delivery.number() + skip,
                .ms = duration()},
               Texts(kind == OpKind::Reply && mode != byteOf(ReplyMode::End) ? 1 : 0));
    client.exchange();
  }

  void injectDamaged(LinkEnd& client, Bytes frame) {
    // The tables and the ops come first.
    for (std::uint32_t left = 1 + below(3); left > 0; --left) {
      frame[below(std::min<std::size_t>(frame.size(), 256))] = byteOf(below(256));
    }
    client.inject(frame);
  }

  void step(LinkEnd& client) {
    switch (below(18)) {
      case 0:
        return rig_.advance(duration());
      case 1:
        return client.cut();
      case 2:
        client.dial();
        return client.exchange();
      case 3:
        return injectDamaged(client, client.seal());
      case 4:
        return injectDamaged(client, helloFrame({byteOf(below(5)), client.link, number(8)}));
      case 5:
        return client.inject(input_.ConsumeBytes<std::uint8_t>(below(256)));
      case 6:
        return client.inject(client.seal());
      case 7:
      case 8:
        return addOpTo(client);
      case 9:
        return feed(client);
      case 10:
      case 11:
        return answer(client);
      case 12:
      case 13:
        return stepDisk();
      default:
        addOpTo(client);
        return client.exchange();
    }
  }

  void attachBridge() {
    bridge_.dial();
    bridge_.exchange();
    bridge_.add({.kind = kindOf(BridgeOp::Attach)});
    bridge_.exchange();
  }

  void stepBridge() {
    switch (below(8)) {
      case 0:
        return step(bridge_);
      case 1:
        if (input_.ConsumeBool()) return bridge_.disconnect();
        return attachBridge();
      case 2:
      case 3:
        bridge_.add({.kind = kindOf(BridgeOp::ReplyTo), .id = number(6)});
        addOpTo(bridge_, input_.PickValueInArray({OpKind::Deliver, OpKind::Waiting, OpKind::Refused,
                                                  OpKind::Result, OpKind::Reply}));
        return bridge_.exchange();
      case 4: {
        bridge_.add({.kind = kindOf(BridgeOp::ClientElsewhere),
                     .name = ownerOf(names_.at(below(names_.size())))});
        // Random ops seldom line up into a send that is copied.
        const std::string& group = names_.at(below(4));
        bridge_.add({.kind = kindOf(BridgeOp::RemoteGroup), .name = group, .amount = 1});
        bridge_.exchange();
        LinkEnd& sender = clients_.at(below(clients_.size()));
        sender.add({.kind = OpKind::GroupSend, .name = group}, Texts(1 + below(3), "body"));
        return sender.exchange();
      }
      default:
        addOpTo(bridge_, bridgeKind());
        return bridge_.exchange();
    }
  }

  FuzzedDataProvider input_;
  const Access limited_{.public_key = "", .send = {"a*"}, .subscribe = {"b"}, .admin = false};
  bool has_failed_ = false;
  MemoryJournal journal_;
  bool holds_commits_ = false;
  Rig rig_;
  std::array<LinkEnd, 3> clients_{{{rig_, 0}, {rig_, 1}, {rig_, 2, &limited_}}};
  LinkEnd bridge_{rig_, 3};
  Texts names_ = {"a", "b", "ab", "c", "p!", "a*", "*", kForeignChannel};
};

}  // namespace
}  // namespace headrace::test

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer names it.
extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  headrace::test::Script(data, size).run();
  return 0;
}
