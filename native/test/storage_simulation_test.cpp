// Random jobs on durable channels, with a disk that is slow, fills up, fails and loses power, and
// a broker that is killed and restarted.
#include <array>
#include <memory>
#include <random>

#include "core/operations/storing.h"
#include "test/support/client.h"
#include "test/support/promises.h"
#include "test/support/seeds.h"
#include "test/support/simulated_storage.h"

namespace headrace::test {
namespace {

using Fault = SimulatedDisk::Fault;
// How often each path was reached.
using Tally = std::map<std::string, std::uint64_t>;

constexpr int kStorageSteps = 500;
constexpr Millis kSyncedWithinMs = 1000;
constexpr std::array kJobChannels = {"a", "b", "a.failed", "dead"};

RigConfig jobsConfig(std::uint64_t seed) {
  RigConfig config;
  // So little that most bodies leave memory.
  if (seed % 4 != 0) config.max_memory_bytes = (seed % 4) * 700 * kKiB;
  if (seed % 5 == 0) config.max_disk_bytes = kMiB;
  config.rules = {durable({.match = "a",
                           .capacity = 25,
                           .max_deliveries = 3,
                           .backoff_first_ms = 40,
                           .backoff_max_ms = 900,
                           .dedupe_ms = 700}),
                  durable({.match = "b",
                           .capacity = 8,
                           .max_deliveries = 2,
                           .dead_letter = "dead",
                           .dedupe_ms = 0})};
  config.default_rule = durable({.capacity = 10, .max_deliveries = 2});
  return config;
}

// A client, and what it has yet to hear or to settle.
struct JobClient {
  struct Send {
    Texts labels;
    std::size_t answered = 0;
  };
  struct Delivery {
    SubscriptionId subscription;
    std::uint64_t number;
    std::string label;
    bool is_from_group;
  };

  JobClient(Rig& rig, std::uint8_t token) : link(rig, token) {
    link.revision = 1;
    link.reconnect();
  }

  bool isHeldUp() const { return link.confirmed < link.sequence; }

  TestClient link;
  std::map<Ticket, Send> sends;
  // What each may show.
  std::map<Ticket, std::set<std::string>> peeks;
  std::vector<Delivery> deliveries;
  // The number of each one's next delivery.
  std::map<SubscriptionId, std::uint64_t> subscriptions;
  SubscriptionId last_subscription = 0;
};

class StorageSimulation {
 public:
  StorageSimulation(std::uint64_t seed, Tally& tally)
      : random_(seed), tally_(tally), config_(jobsConfig(seed)), syncs_always_(seed % 3 != 0) {}

  void run() {
    start(false, false);
    for (int steps = 0; steps < kStorageSteps; ++steps) {
      step();
      if (disk_.has_crashed) restart(false);
      exchangeAll();
      check(core().counters.memory_bytes < config_.max_memory_bytes + kMiB,
            "memory stays near its limit");
      if (!storage_->usage.read_problem.empty()) ++tally_["failed read"];
    }
    drain();
  }

 private:
  std::uint32_t below(std::size_t limit) { return static_cast<std::uint32_t>(random_() % limit); }
  bool oneIn(std::size_t count) { return below(count) == 0; }
  const char* anyChannel() { return kJobChannels.at(below(oneIn(3) ? 4 : 2)); }
  Core& core() { return rig_->core(); }
  Millis wallClock() { return core().toWallClock(core().now); }

  void step() {
    JobClient& client = *clients_.at(below(clients_.size()));
    // The steps of a client take for granted that its ops are applied at once.
    constexpr std::uint32_t kClientSteps = 104;
    const std::uint32_t choice =
        client.isHeldUp() ? kClientSteps + below(200 - kClientSteps) : below(200);
    if (client.isHeldUp()) ++tally_["held up"];
    if (choice < 42) return send(client);
    if (choice < 48) return groupSend(client);
    if (choice < 54) return changeMembership(client);
    if (choice < 62) return changeSubscription(client);
    if (choice < 96) return settle(client, oneIn(2));
    if (choice < 98) return purge(client);
    if (choice < 101) return redrive(client);
    if (choice < kClientSteps) return peek(client);
    if (choice < 106) return replaceClient();
    if (choice < 128) return advance(oneIn(5) ? 1100 : below(120));
    if (choice < 190) return continueDisk();
    if (choice < 196) return troubleDisk();
    restart(choice < 198);
  }

  Texts newBodies(std::uint32_t count) {
    Texts bodies(count);
    for (std::string& body : bodies) {
      body = std::to_string(++last_label_) + ' ';
      body.append(below(oneIn(6) ? 120'000 : 200), static_cast<char>(random_()));
    }
    return bodies;
  }

  Ticket submit(JobClient& client, const OpFields& fields, const Texts& bodies) {
    const Ticket ticket = client.link.run(fields, bodies);
    for (const std::string& body : bodies) {
      client.sends[ticket].labels.push_back(labelOf(body));
      if (fields.ms != 0) promises_.mayEnd(labelOf(body));
    }
    return ticket;
  }

  void send(JobClient& client) {
    const std::string key = oneIn(3) ? std::to_string(below(4)) : "";
    submit(client,
           {.kind = OpKind::SendJob,
            .mode = byteOf(client.sends.size() < 4 && oneIn(3)),
            .name = anyChannel(),
            .other = key,
            .number = oneIn(4) ? below(3000) : 0,
            .ms = oneIn(5) ? 1 + below(2000) : 0},
           newBodies(key.empty() ? 1 + below(5) : 1));
  }

  void groupSend(JobClient& client) {
    const auto unreached = [this] { return core().counters.missed + core().counters.unheard; };
    const std::uint64_t before = unreached();
    const Ticket ticket = submit(client, {.kind = OpKind::GroupSend, .name = oneIn(2) ? "g" : "h"},
                                 newBodies(1 + below(3)));
    if (unreached() == before && !client.isHeldUp()) return;
    for (const std::string& label : client.sends[ticket].labels) promises_.mayEnd(label);
  }

  void changeMembership(JobClient& client) {
    client.link.run({.kind = oneIn(4) ? OpKind::GroupDiscard : OpKind::GroupAdd,
                     .name = oneIn(2) ? "g" : "h",
                     .other = anyChannel(),
                     .amount = oneIn(4) ? 5U : 0U,
                     .ms = oneIn(3) ? 1500 : 0});
  }

  void subscribe(JobClient& client, std::string_view channel, std::uint64_t credit) {
    client.subscriptions[++client.last_subscription] = 0;
    client.link.run({.kind = OpKind::Subscribe,
                     .mode = 1,
                     .name = channel,
                     .id = client.last_subscription,
                     .amount = oneIn(2) ? 400U : 0U,
                     .number = credit});
  }

  void changeSubscription(JobClient& client) {
    if (client.subscriptions.size() < 2) return subscribe(client, anyChannel(), 1 + below(30));
    const auto [id, next] = *client.subscriptions.begin();
    client.subscriptions.erase(id);
    client.link.run({.kind = OpKind::Unsubscribe, .id = id, .number = next - below(next + 1)});
  }

  void settle(JobClient& client, bool consumes) {
    if (client.deliveries.empty()) return;
    const auto chosen = client.deliveries.begin() + below(client.deliveries.size());
    const JobClient::Delivery delivery = *chosen;
    client.deliveries.erase(chosen);
    const Outcome failure = oneIn(3) ? Outcome::Final : Outcome::Retry;
    const std::uint64_t consumed = core().counters.consumed;
    client.link.run({.kind = OpKind::Settle,
                     .mode = byteOf(consumes ? Outcome::Consumed : failure),
                     .id = delivery.subscription,
                     .amount = 1,
                     .extra = below(2),
                     .number = delivery.number,
                     .ms = oneIn(3) ? below(2000) : 0},
                    consumes || oneIn(3) ? Texts{} : Texts{"error " + std::to_string(below(3))});
    // It may have timed out.
    if (core().counters.consumed == consumed) return;
    promises_.mayEnd(delivery.label);
    if (!delivery.is_from_group) promises_.finished(delivery.label);
  }

  void purge(JobClient& client) {
    const char* channel = anyChannel();
    DurableState state(core(), *storage_);
    for (const auto& message : state.channels[channel]) promises_.mayEnd(message.label);
    client.link.run({.kind = OpKind::Purge, .name = channel});
  }

  void redrive(JobClient& client) {
    client.link.run({.kind = OpKind::Redrive,
                     .name = anyChannel(),
                     .other = oneIn(3) ? anyChannel() : "",
                     .number = below(4)});
    client.link.run({.kind = OpKind::Redrive, .name = kJobChannels.at(2 + below(2))});
  }

  void peek(JobClient& client) {
    const char* channel = anyChannel();
    std::set<std::string> labels;
    DurableState state(core(), *storage_);
    for (const auto& message : state.channels[channel]) labels.insert(message.label);
    client
        .peeks[client.link.run({.kind = OpKind::Peek, .name = channel, .amount = 1 + below(20)})] =
        std::move(labels);
  }

  void hearPeek(const std::set<std::string>& labels, const std::string& answer) {
    const Bytes aligned(answer.begin(), answer.end());
    for (const std::string& body : bodiesOf(*flatbuffers::GetRoot<wire::Report>(aligned.data()))) {
      check(labels.contains(labelOf(body)), "a peek shows what was there when it was asked");
      ++tally_["peeked"];
    }
  }

  void replaceClient() {
    std::unique_ptr<JobClient>& client = clients_.at(below(clients_.size()));
    client->link.cut();
    client = std::make_unique<JobClient>(*rig_, ++last_token_);
  }

  void exchangeAll() {
    rig_->run();
    for (const auto& client : clients_) {
      if (client->link.readOne()) client->link.exchange();
      for (const Event& event : std::exchange(client->link.events, {})) hear(*client, event);
    }
  }

  void hear(JobClient& client, const Event& event) {
    if (event.op.kind() == OpKind::Deliver) {
      std::uint64_t number = event.number();
      for (const std::string& body : event.bodies) {
        promises_.arrived(labelOf(body));
        client.deliveries.push_back({event.op.id(), number++, labelOf(body), !event.name.empty()});
      }
      if (client.subscriptions.contains(event.op.id()))
        client.subscriptions[event.op.id()] = number;
      return;
    }
    const OpKind kind = event.op.kind();
    if (kind == OpKind::Result && client.peeks.contains(event.number()))
      return hearPeek(client.peeks.at(event.number()), event.bodies.at(0));
    const auto found = client.sends.find(event.number());
    if (found == client.sends.end() ||
        (kind != OpKind::Waiting && kind != OpKind::Refused && kind != OpKind::Result))
      return;
    auto& [labels, answered] = found->second;
    for (; answered < event.op.amount(); ++answered, ++tally_["confirmed"])
      promises_.confirmed(labels.at(answered), wallClock());
    if (kind == OpKind::Result) {
      promises_.refused(labels.at(answered++));
      ++tally_["duplicate"];
    } else if (kind == OpKind::Refused) {
      check(answered == event.op.amount(), "a send's answers come in order");
      ++tally_[wire::EnumNameCode(static_cast<wire::Code>(event.code()))];
      for (std::uint32_t left = event.op.extra(); left > 0; --left, ++answered) {
        if (event.code() != Code::OutcomeUnknown) promises_.refused(labels.at(answered));
      }
    }
    if (answered == labels.size()) client.sends.erase(found);
  }

  void advance(Millis ms) {
    rig_->advance(ms);
    storage_->maintain();
    if (storage_->status().state != DiskState::Working) return;
    synced_until_ = wallClock() - kSyncedWithinMs;
    history_.syncedUpTo(synced_until_);
  }

  void continueDisk() {
    if (oneIn(2)) storage_->continueLoad();
    continueCommit();
  }

  // Takes a commit one step on, so that anything can happen while it is written or reported.
  void continueCommit() {
    if (storage_->result) return storage_->report();
    if (!storage_->changes) return;
    const bool must_sync = storage_->changes->request.confirms && syncs_always_;
    storage_->writeCommit();
    if (storage_->result->is_stored) {
      check(!disk_.has_failed, "nothing is confirmed once the disk has failed");
      history_.written(wallClock());
      if (must_sync) history_.synced();
    } else if (storage_->result->state == DiskState::Full) {
      history_.refused();
      ++tally_["commit to a full disk"];
    }
  }

  void troubleDisk() {
    disk_.capacity = oneIn(2) ? disk_.usedBytes() + below(300'000) : UINT64_MAX;
    const auto fault = static_cast<Fault>(below(6));
    if (oneIn(2))
      disk_.plan(fault, below(fault == Fault::Sync ? 4 : fault == Fault::Read ? 12 : 60));
  }

  void restart(bool is_orderly) {
    if (is_orderly) {
      is_closing_ = true;
      storage_->stop([this] {
        while (core().transactions.committing) continueCommit();
      });
    }
    const bool is_clean = is_orderly && storage_->status().is_stored &&
                          storage_->status().state == DiskState::Working;
    if (is_clean) history_ = CommitHistory(DurableState(core(), *storage_, true));
    ++tally_[is_clean ? "clean stop" : "crash"];
    tally_["read"] += core().paging.reads;
    tally_["dead letter"] += core().counters.dead_lettered;
    tally_["expired"] += core().counters.expired;
    tally_["consumed"] += core().counters.consumed;
    wall_clock_ = wallClock();
    start(is_clean, !oneIn(3));
  }

  // Tries until a start meets no fault.
  void start(bool was_clean, bool cuts_power) {
    bool lost_power = false;
    for (bool is_troubled = oneIn(3);; is_troubled = oneIn(3), cuts_power = oneIn(2)) {
      clients_.clear();
      storage_.reset();
      check(disk_.syncs_after_failure == 0, "a disk that has failed is not synced again");
      if (cuts_power) disk_.cutPower(random_, std::array{0U, 50U, 97U, 100U}.at(below(4)));
      lost_power = lost_power || cuts_power;
      disk_.mend();
      if (is_troubled)
        disk_.plan(std::array{Fault::Sync, Fault::Read, Fault::Crash, Fault::Crash}.at(below(4)),
                   below(12));
      if (load()) break;
      ++tally_["failed start"];
    }
    const DurableState loaded(core(), *storage_);
    history_.restarted(loaded, lost_power, wallClock());
    const bool may_lose = lost_power && !syncs_always_ && !was_clean;
    promises_.restarted(loaded, was_clean, may_lose ? synced_until_ : kNever);
    synced_until_ = wallClock() - 1;

    is_closing_ = false;
    storage_->on_submit = [this] {
      history_.submitted(DurableState(core(), *storage_, is_closing_));
    };
    storage_->start();
    while (clients_.size() < 3) {
      clients_.push_back(std::make_unique<JobClient>(*rig_, ++last_token_));
      if (oneIn(2)) subscribe(*clients_.back(), anyChannel(), 1 + below(30));
    }
  }

  bool load() {
    rig_ = std::make_unique<Rig>(config_);
    wall_clock_ += 1 + below(oneIn(4) ? 3000 : 50);
    core().now = below(1'000'000);
    core().wall_offset = wall_clock_ - core().now;
    try {
      storage_ = std::make_unique<SimulatedStorage>(core(), disk_, syncs_always_, oneIn(2));
    } catch (const StorageError& error) {
      if (error.kind() != StorageError::Kind::Unusable ||
          !(disk_.has_crashed || disk_.has_failed || disk_.has_failed_to_read))
        throw;
      return false;
    }
    return !disk_.has_crashed;
  }

  void workFor(Millis ms) {
    advance(ms);
    while (core().transactions.committing) continueCommit();
    storage_->finishLoad();
    exchangeAll();
  }

  // Consumers empty the channels while the disk is full. Once it has room, sends work again.
  void drain() {
    restart(oneIn(2));
    disk_.mend();
    disk_.capacity = disk_.usedBytes();
    for (const auto& client : clients_) client->link.cut();
    clients_.clear();
    JobClient& worker = *clients_.emplace_back(std::make_unique<JobClient>(*rig_, ++last_token_));
    for (const char* channel : {"a", "b", "a.failed", "dead", "a.failed.failed", "dead.failed"})
      subscribe(worker, channel, 1'000'000);
    for (int round = 0; core().counters.queued + core().counters.in_flight > 0; ++round) {
      check(round < 1000, "a full disk drains");
      workFor(100);
      while (!worker.deliveries.empty()) settle(worker, true);
    }
    disk_.capacity = UINT64_MAX;
    for (int round = 0; round < 3; ++round) workFor(kSyncedWithinMs);
    check(canStore(core()), "a disk that has room again takes sends");
    promises_.restarted(DurableState(core(), *storage_), true, kNever);
    rig_->after_turn = [this] { storage_->finishCommit(); };
    rig_->checkEmpties();
    for (int round = 0; round < 2; ++round) workFor(kSyncedWithinMs);
    check(disk_.usedBytes() < 5 * kMiB, "the files of an empty broker are small");
  }

  std::mt19937_64 random_;
  Tally& tally_;
  const RigConfig config_;
  const bool syncs_always_;
  SimulatedDisk disk_;
  std::unique_ptr<Rig> rig_;
  std::unique_ptr<SimulatedStorage> storage_;
  std::vector<std::unique_ptr<JobClient>> clients_;
  Promises promises_;
  CommitHistory history_;
  bool is_closing_ = false;
  Millis wall_clock_ = 1'800'000'000'000;
  Millis synced_until_ = 0;
  std::uint64_t last_label_ = 0;
  std::uint8_t last_token_ = 0;
};

}  // namespace

TEST(Simulation, KeepsEveryConfirmedMessageOnAFaultyDisk) {
  Tally tally;
  const std::uint64_t runs =
      forEachSeed([&](std::uint64_t seed) { StorageSimulation(seed, tally).run(); });
  if (runs < kUsualRuns) return;
  // The runs must have reached the paths that they are meant to check.
  for (const char* path :
       {"confirmed", "consumed", "duplicate", "expired", "dead letter", "CHANNEL_FULL",
        "BROKER_FULL", "OUTCOME_UNKNOWN", "commit to a full disk", "clean stop", "crash",
        "failed start", "read", "failed read", "peeked", "held up"}) {
    EXPECT_GT(tally[path], runs / 3) << path;
  }
}

}  // namespace headrace::test
