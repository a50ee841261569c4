// Random jobs on durable channels, with a disk that is slow, fills up, fails and loses power, and
// a broker that is killed and restarted, whose workers come back and reclaim their jobs.
#include <array>
#include <memory>
#include <random>

#include "core/operations/storing.h"
#include "test/support/job_workload.h"
#include "test/support/promises.h"
#include "test/support/seeds.h"
#include "test/support/simulated_storage.h"

namespace headrace::test {
namespace {

using Fault = SimulatedDisk::Fault;

constexpr int kStorageSteps = 500;
constexpr Millis kSyncedWithinMs = 1000;
constexpr Millis kReclaimMs = 300;

bool usesLanes(std::uint64_t seed) { return seed % 7 >= 3; }

void addLimits(std::uint64_t seed, Rule& a, Rule& b, Rule& others) {
  a.lane_starts.concurrency = 1;
  a.lane_capacity = 8;
  b.starts.concurrency = 3;
  if (seed % 7 >= 5) {
    a.lane_starts.rate_max = 2;
    a.lane_starts.rate_per_ms = 1500;
    b.starts.rate_max = 4;
    b.starts.rate_per_ms = 2000;
  }
  if (seed % 2 == 0) {
    b.lane_starts.concurrency = 2;
    others.lane_starts.concurrency = 1;
    others.lane_capacity = 3;
  }
}

RigConfig jobsConfig(std::uint64_t seed) {
  RigConfig config;
  // So little that most bodies leave memory.
  if (seed % 4 != 0) config.max_memory_bytes = (seed % 4) * 700 * kKiB;
  if (seed % 5 == 0) config.max_disk_bytes = kMiB;
  config.reclaim_ms = kReclaimMs;
  Rule a{.match = "a",
         .capacity = 25,
         .max_deliveries = 3,
         .backoff_first_ms = 40,
         .backoff_max_ms = 900,
         .dedupe_ms = 700};
  Rule b{.match = "b", .capacity = 8, .max_deliveries = 2, .dead_letter = "dead", .dedupe_ms = 0};
  Rule others{.capacity = 10, .max_deliveries = 2};
  if (usesLanes(seed)) addLimits(seed, a, b, others);
  config.rules = {durable(a), durable(b)};
  config.default_rule = durable(others);
  return config;
}

class StorageSimulation : JobWorkload {
 public:
  StorageSimulation(std::uint64_t seed, Tally& tally)
      : JobWorkload(seed, usesLanes(seed), tally),
        config_(jobsConfig(seed)),
        syncs_always_(seed % 3 != 0) {}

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
    tally_["at rate"] += lanes_.full_windows;
  }

 private:
  void step() {
    JobClient& client = *clients_.at(below(clients_.size()));
    // The steps of a client take for granted that its ops are applied at once.
    constexpr std::uint32_t kClientSteps = 104;
    const std::uint32_t choice =
        client.isHeldUp() ? kClientSteps + below(200 - kClientSteps) : below(200);
    if (client.isHeldUp()) ++tally_["held up"];
    if (choice < 3 && uses_lanes_) return pauseOrResume(client);
    if (choice < 32) return send(client);
    if (choice < 39) return replace(client);
    if (choice < 42) return remove(client);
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

  void replaceClient() {
    std::unique_ptr<JobClient>& client = clients_.at(below(clients_.size()));
    client->link.cut();
    abandon(*client);
    for (const auto& entry : client->sends) {
      if (!entry.second.replaces.empty()) unanswered_.push_back(entry.second);
    }
    client = std::make_unique<JobClient>(*rig_, ++last_token_);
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
    if (storage_->result) {
      lanes_.commitEnded();
      return storage_->report();
    }
    if (!storage_->changes) return;
    const bool must_sync = storage_->changes->request.confirms && syncs_always_;
    storage_->writeCommit();
    has_every_attempt_ = has_every_attempt_ && storage_->result->is_stored;
    was_ever_full_ = was_ever_full_ || storage_->result->state != DiskState::Working;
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
    const std::vector<std::unique_ptr<JobClient>> former = std::exchange(clients_, {});
    for (const auto& client : former) abandon(*client);
    for (const JobClient::Send& send : std::exchange(unanswered_, {})) mayHaveReplaced(send);
    for (bool is_troubled = oneIn(3);; is_troubled = oneIn(3), cuts_power = oneIn(2)) {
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
    lanes_.restarted({.confirmed_changes = !may_lose,
                      .attempts = was_clean || (has_every_attempt_ && !lost_power),
                      .starts_of_lanes = !was_ever_full_,
                      .times = was_clean});
    was_ever_full_ = storage_->status().state != DiskState::Working;
    synced_until_ = wallClock() - 1;
    for (const auto& channel : loaded.channels) {
      for (const DurableState::Message& message : channel.second) {
        check(lost_power || !stored_as_finished_.contains(message.label),
              "an acknowledgement that was called stored outlasts a crash");
      }
    }
    stored_as_finished_.clear();

    is_closing_ = false;
    storage_->on_submit = [this] {
      lanes_.commitBegan(wallClock());
      history_.submitted(DurableState(core(), *storage_, is_closing_));
    };
    storage_->start();
    const bool are_late = oneIn(4);
    const bool is_sure = std::exchange(has_every_attempt_, true) && !are_late && !lost_power;
    if (are_late) rig_->advance(kReclaimMs);
    for (const auto& client : former) {
      if (!client->isReleased() && !oneIn(5)) comeBack(*client, is_sure);
    }
    for (const auto& client : clients_) {
      if (!client->isHeldUp()) subscribe(*client, anyChannel(), 1 + below(30));
    }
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
    for (const char* channel : kJobChannels) resume(worker, channel);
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

  const RigConfig config_;
  const bool syncs_always_;
  CommitHistory history_;
  // The replacements of clients that have gone.
  std::vector<JobClient::Send> unanswered_;
  // No commit of this broker has failed.
  bool has_every_attempt_ = true;
  // Of this broker too.
  bool was_ever_full_ = false;
  bool is_closing_ = false;
  Millis wall_clock_ = 1'800'000'000'000;
  Millis synced_until_ = 0;
  std::uint8_t last_token_ = 0;
};

}  // namespace

TEST(Simulation, KeepsEveryConfirmedMessageOnAFaultyDisk) {
  Tally tally;
  const std::uint64_t runs =
      forEachSeed([&](std::uint64_t seed) { StorageSimulation(seed, tally).run(); });
  if (runs < kUsualRuns) return;
  // The runs must have reached the paths that they are meant to check.
  for (const char* path : {"confirmed",
                           "consumed",
                           "duplicate",
                           "keyed run",
                           "expired",
                           "dead letter",
                           "CHANNEL_FULL",
                           "BROKER_FULL",
                           "OUTCOME_UNKNOWN",
                           "commit to a full disk",
                           "clean stop",
                           "crash",
                           "failed start",
                           "read",
                           "failed read",
                           "peeked",
                           "held up",
                           "replaced",
                           "removed by id",
                           "removed by key",
                           "reclaimed",
                           "not reclaimed",
                           "late acknowledgement",
                           "in order",
                           "at concurrency",
                           "at rate",
                           "paused"}) {
    EXPECT_GT(tally[path], runs / 3) << path;
  }
}

}  // namespace headrace::test
