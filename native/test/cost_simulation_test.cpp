// Random steady loads on durable channels, with a disk that fills and stalls. What
// they cost must follow the live data and the work, and not the history or the backlog.
#include <memory>
#include <random>

#include "core/operations/storing.h"
#include "test/support/client.h"
#include "test/support/seeds.h"
#include "test/support/simulated_storage.h"

// The sanitizer's own count of what is allocated.
// NOLINTNEXTLINE(bugprone-reserved-identifier, readability-identifier-naming)
extern "C" std::size_t __sanitizer_get_current_allocated_bytes();

namespace headrace::test {
namespace {

constexpr int kCostRounds = 160;
constexpr std::uint64_t kRoundBytes = std::uint64_t{192} * kKiB;
// The write-ahead log at its longest, the reserve, and the free pages that are kept for reuse.
constexpr std::uint64_t kIdleFilesBytes = std::uint64_t{5} * kMiB;
constexpr std::uint64_t kBusyFilesBytes = std::uint64_t{20} * kMiB;
// The pool's spare chunks and spans.
constexpr std::uint64_t kSpareBytes = std::uint64_t{5} * kMiB;
// A checkpoint, which copies the work of earlier steps, and a slice of a vacuum.
constexpr std::uint64_t kStepBytes = std::uint64_t{14} * kMiB;

struct SteadyLoad {
  std::uint32_t channels;
  std::uint32_t body_bytes;
  // Each is one in so many.
  std::uint32_t delayed;
  std::uint32_t keyed;
  std::uint32_t failing;
  // Consumers start after this many rounds.
  int backlog_rounds;
  std::uint32_t replacing;
  // Of each channel, or 0.
  std::uint32_t lanes;
};

class CostSimulation {
 public:
  explicit CostSimulation(std::uint64_t seed)
      : random_(seed), load_{pick({1, 3, 40}),
                             pick({200, 1000, 9000, 50'000}),
                             pick({10, 50, 1'000'000}),
                             pick({1, 3, 1'000'000}),
                             pick({2, 20, 1'000'000}),
                             static_cast<int>(pick({0, 10, 60})),
                             pick({4, 1'000'000}),
                             seed % 4 != 3 ? 0 : seed % 8 == 3 ? 100'000U : 7U} {
    config_.max_memory_bytes = std::uint64_t{pick({4, 16})} * kMiB;
    config_.reclaim_ms = 300;
    config_.default_rule = durable(
        {.capacity = UINT32_MAX,
         .max_bytes = UINT64_MAX,
         .max_deliveries = 2,
         .backoff_first_ms = 300,
         .backoff_max_ms = 300,
         .dedupe_ms = 1000,
         .lane_starts = {.rate_max = load_.lanes > 0 ? 1000 : UINT32_MAX, .rate_per_ms = 1000}});
  }

  void run() {
    start();
    for (round_ = 0; round_ < kCostRounds; ++round_) {
      if (round_ == load_.backlog_rounds) subscribe();
      if (oneIn(25)) troubleDisk();
      step([this] { produce(); });
      step([this] { consume(); });
      step([this] { rig_->advance(100); });
      if (--troubled_rounds_ == 0) mendDisk();
      if (troubled_rounds_ < -10) checkFiles(kBusyFilesBytes);
      if (oneIn(60)) restart();
    }
    mendDisk();
    for (int round = 0; round < 8; ++round) step([this] { rig_->advance(500); });
    checkFiles(kIdleFilesBytes);
    // A body goes to the log and to its block, and each of those through the write-ahead log.
    check(disk_.written_bytes < 8 * work_bytes_ + kCostRounds * 256 * kKiB,
          "the bytes written follow the work");
    check(roomToStore(core()) > 0 && core().entries.postponed().empty(),
          "all is stored again without a restart");
    restart();
  }

 private:
  std::uint32_t pick(std::initializer_list<std::uint32_t> choices) {
    return choices.begin()[random_() % choices.size()];
  }
  bool oneIn(std::uint32_t count) { return random_() % count == 0; }
  Core& core() { return rig_->core(); }

  void start() {
    rig_ = std::make_unique<Rig>(config_);
    core().wall_offset = wall_clock_ - core().now;
    storage_ = std::make_unique<SimulatedStorage>(core(), disk_, true, false);
    storage_->start();
    rig_->after_turn = [this] {
      peak_memory_ = std::max(peak_memory_, core().counters.memory_bytes);
      if (!is_stalled_) storage_->finishCommit();
      if (!is_stalled_) storage_->maintain();
    };
    client_ = std::make_unique<TestClient>(*rig_, ++last_token_);
    client_->revision = kProtocolRevision;
    client_->reconnect();
  }

  void restart() {
    mendDisk();
    rig_->run();
    const std::uint64_t counted_bytes = core().counters.memory_bytes;
    wall_clock_ = core().toWallClock(core().now);
    client_.reset();
    storage_.reset();
    const std::size_t with_broker = __sanitizer_get_current_allocated_bytes();
    rig_.reset();
    check(with_broker - __sanitizer_get_current_allocated_bytes() <
              counted_bytes * 9 / 8 + kSpareBytes,
          "the broker counts the memory that it allocates");
    start();
    check(core().counters.memory_bytes < counted_bytes * 9 / 8 + 256 * kKiB,
          "a restart needs no more memory than the run before it");
    if (round_ >= load_.backlog_rounds) subscribe();
  }

  template <typename Work>
  void step(Work work) {
    const std::uint64_t written_bytes = disk_.written_bytes;
    work();
    client_->exchange();
    check(disk_.written_bytes - written_bytes < kStepBytes, "a step writes a bounded amount");
    check(peak_memory_ < config_.max_memory_bytes * 5 / 4, "memory stays near its limit");
    check(storage_->status().state != DiskState::Failed,
          "a disk that fills or stalls has not failed");
  }

  void checkFiles(std::uint64_t fixed_bytes) {
    std::uint64_t live_bytes = core().entries.headerBytes();
    for (std::size_t slot = 0; slot < core().channels.slots().slotCount(); ++slot) {
      if (const Channel* channel = core().channels.slots().at(slot))
        live_bytes += channel->bytes + kStoredOverheadBytes * channel->count;
    }
    check(disk_.usedBytes() < 2 * live_bytes + fixed_bytes, "the files follow the live data");
  }

  void troubleDisk() {
    troubled_rounds_ = static_cast<int>(pick({2, 8}));
    if (oneIn(2)) disk_.capacity = disk_.usedBytes();
    is_stalled_ = oneIn(3);
  }

  void mendDisk() {
    troubled_rounds_ = std::min(troubled_rounds_, 0);
    disk_.capacity = UINT64_MAX;
    is_stalled_ = false;
  }

  void subscribe() {
    for (std::uint32_t id = 0; id < load_.channels; ++id) {
      client_->add({.kind = OpKind::Subscribe,
                    .mode = 1,
                    .name = std::to_string(id),
                    .id = id,
                    .number = window()});
      client_->add(demand(id, window()));
    }
  }

  std::uint64_t jobsPerRound() const {
    return std::min<std::uint64_t>(300, kRoundBytes / load_.body_bytes);
  }
  std::uint64_t window() const { return 1 + 3 * jobsPerRound() / 2 / load_.channels; }

  void produce() {
    for (std::uint64_t sent = 0; sent < jobsPerRound(); ++sent, ++last_job_) {
      const bool replaces = oneIn(load_.replacing);
      const std::uint64_t job = replaces ? last_job_ % 500 : last_job_;
      const std::string key = replaces || oneIn(load_.keyed) ? std::to_string(job) : "";
      const std::string channel = std::to_string(job % load_.channels);
      const OpFields send{.kind = OpKind::SendJob,
                          .name = channel,
                          .other = key,
                          .number = oneIn(load_.delayed) ? 1'000'000'000U : 0U};
      const std::string lane = load_.lanes > 0 ? "tenant " + std::to_string(job % load_.lanes) : "";
      client_->add(lane.empty() ? send : inLane(send, {lane}), {std::string(load_.body_bytes, 'x')},
                   {.replacement = replaces ? last_job_ : 0, .key = lane.empty() ? "" : key});
      work_bytes_ += load_.body_bytes + kStoredOverheadBytes;
    }
  }

  void consume() {
    for (const Event& event : std::exchange(client_->events, {})) {
      if (event.op.kind() != OpKind::Deliver) continue;
      std::uint64_t number = event.number();
      for (; number < event.number() + event.bodies.size(); ++number) {
        const bool fails = oneIn(load_.failing);
        const Outcome failure = oneIn(4) ? Outcome::Defer : Outcome::Retry;
        client_->add({.kind = OpKind::Settle,
                      .mode = byteOf(fails ? failure : Outcome::Consumed),
                      .id = event.op.id(),
                      .amount = 1,
                      .number = number},
                     fails ? Texts{std::to_string(random_()) + std::string(100, 'e')} : Texts{});
        work_bytes_ += fails ? 150 : 0;
      }
      client_->add(demand(event.op.id(), number + window()));
    }
  }

  std::mt19937_64 random_;
  const SteadyLoad load_;
  RigConfig config_;
  SimulatedDisk disk_;
  std::unique_ptr<Rig> rig_;
  std::unique_ptr<SimulatedStorage> storage_;
  std::unique_ptr<TestClient> client_;
  Millis wall_clock_ = 1'800'000'000'000;
  std::uint8_t last_token_ = 0;
  int round_ = 0;
  // It goes on below 0 once the trouble has ended.
  int troubled_rounds_ = 0;
  bool is_stalled_ = false;
  std::uint64_t last_job_ = 0;
  std::uint64_t work_bytes_ = 0;
  std::uint64_t peak_memory_ = 0;
};

}  // namespace

TEST(Simulation, KeepsMemoryFilesAndWritesInProportion) {
  constexpr std::uint64_t kCostRuns = 8;
  forEachSeed([](std::uint64_t seed) { CostSimulation(seed).run(); }, kCostRuns);
}

}  // namespace headrace::test
