// Random work in the lanes of one channel. Each step is answered before the next, so a model knows
// just what is waiting, and checks every choice that the broker makes.
#include <algorithm>
#include <array>
#include <map>
#include <memory>
#include <random>
#include <set>

#include "test/support/client.h"
#include "test/support/seeds.h"
#include "test/support/simulated_storage.h"

namespace headrace::test {
namespace {

// What the manual says of a channel. Times are on the wall clock.
class LaneModel {
 public:
  struct Job {
    std::string lane;
    int priority = 0;
    std::uint64_t place = 0;
    Millis due = 0;
    // It gets a new place when it is due.
    bool is_scheduled = false;
    bool is_running = false;
    Millis started_at = 0;
  };

  explicit LaneModel(Rule rule) : rule_(std::move(rule)) {}

  std::uint32_t roomIn(const std::string& lane) const {
    const auto count = std::count_if(jobs_.begin(), jobs_.end(),
                                     [&](const auto& job) { return job.second.lane == lane; });
    return lane.empty() ? UINT32_MAX : rule_.lane_capacity - static_cast<std::uint32_t>(count);
  }

  void add(int id, LaneChoice lane, Millis delay_ms) {
    jobs_[id] = {std::string(lane.name), lane.priority, ++last_place_, now + delay_ms,
                 delay_ms > 0};
  }

  void settle(int id, Outcome outcome, Millis delay_ms) {
    Job& job = jobs_.at(id);
    job.is_running = false;
    job.due = now + delay_ms;
    job.is_scheduled = outcome == Outcome::Defer && !keepsOrder(job);
    if (outcome == Outcome::Consumed) jobs_.erase(id);
    if (outcome != Outcome::Unseen) return;
    for (std::multiset<Millis>* starts : {&starts_, &lane_starts_[job.lane]}) {
      if (starts->contains(job.started_at)) starts->erase(starts->find(job.started_at));
    }
  }

  // Call it after each step, before the starts that it has caused.
  void catchUp() {
    std::map<std::pair<Millis, std::uint64_t>, Job*> due;
    for (auto& [id, job] : jobs_) {
      if (job.is_scheduled && job.due <= now) due[{job.due, job.place}] = &job;
    }
    for (const auto& entry : due) {
      entry.second->is_scheduled = false;
      entry.second->place = ++last_place_;
    }
    startable();
  }

  void start(int id, LaneChoice shown) {
    Job& job = jobs_.at(id);
    check(shown.name == job.lane && shown.priority == job.priority, "a message keeps its lane");
    check(isOpen(), "a channel keeps to its pause, its concurrency and its rate");
    const std::map<QueueName, int> firsts = startable();
    const QueueName name{job.priority, job.lane};
    check(firsts.contains(name), "a lane keeps to its limits");
    check(firsts.at(name) == id, "a lane's messages start in order");
    check(firsts.rbegin()->first.first == job.priority, "the highest priority goes first");
    for (const auto& other : firsts) {
      if (other.first == name || other.first.first != job.priority) continue;
      check(passed_by_[other.first].insert(job.lane).second, "lanes take turns");
      ++turns;
    }
    passed_by_.erase(name);
    job.is_running = true;
    job.started_at = now;
    starts_.insert(now);
    lane_starts_[job.lane].insert(now);
    startable();
  }

  bool canStart() { return isOpen() && !startable().empty(); }
  // A restart may change their order.
  void forgetTurns() { passed_by_.clear(); }

  Millis now = 0;
  bool is_paused = false;
  // How often a lane was chosen over another.
  std::uint64_t turns = 0;

 private:
  using QueueName = std::pair<int, std::string>;

  bool keepsOrder(const Job& job) const {
    return !job.lane.empty() && rule_.lane_starts.concurrency == 1;
  }

  bool hasRoom(const StartLimits& limits, std::uint32_t running,
               std::multiset<Millis>& starts) const {
    starts.erase(starts.begin(), starts.upper_bound(now - limits.rate_per_ms));
    return running < limits.concurrency && starts.size() < limits.rate_max;
  }

  bool isOpen() {
    const auto running = std::count_if(jobs_.begin(), jobs_.end(),
                                       [](const auto& job) { return job.second.is_running; });
    return !is_paused && hasRoom(rule_.starts, static_cast<std::uint32_t>(running), starts_);
  }

  // The first job of each queue that its lane lets start. The others lose their turns.
  std::map<QueueName, int> startable() {
    std::map<QueueName, int> firsts;
    std::map<std::string, std::uint32_t> running;
    for (const auto& [id, job] : jobs_) {
      if (job.is_running) ++running[job.lane];
      if (job.is_running || job.is_scheduled || (job.due > now && !keepsOrder(job))) continue;
      int& first = firsts.try_emplace({job.priority, job.lane}, id).first->second;
      if (job.place < jobs_.at(first).place) first = id;
    }
    std::erase_if(firsts, [&](const auto& first) {
      const Job& job = jobs_.at(first.second);
      return job.due > now || (!job.lane.empty() && !hasRoom(rule_.lane_starts, running[job.lane],
                                                             lane_starts_[job.lane]));
    });
    std::erase_if(passed_by_, [&](const auto& entry) { return !firsts.contains(entry.first); });
    return firsts;
  }

  const Rule rule_;
  std::map<int, Job> jobs_;
  std::uint64_t last_place_ = 0;
  std::multiset<Millis> starts_;
  std::map<std::string, std::multiset<Millis>> lane_starts_;
  // The lanes that have started a message while each queue waited for its turn.
  std::map<QueueName, std::set<std::string>> passed_by_;
};

class LaneSimulation {
 public:
  explicit LaneSimulation(std::uint64_t seed)
      : random_(seed), is_durable_(seed % 2 == 1), rule_(randomRule()), model_(rule_) {
    config_.default_rule = is_durable_ ? durable(rule_) : rule_;
    model_.now = 1'800'000'000'000;
  }

  // Returns how often a lane was chosen over another.
  std::uint64_t run() {
    start();
    for (int steps = 0; steps < 300; ++steps) {
      step();
      checkStarts();
    }
    client_->run({.kind = OpKind::Purge, .name = "jobs"});
    rig_->checkEmpties();
    return model_.turns;
  }

 private:
  struct Worker {
    std::uint64_t credit = 0;
    std::uint64_t next_number = 0;
  };
  struct Attempt {
    SubscriptionId worker;
    std::uint64_t number;
    int job;
  };

  std::uint32_t below(std::size_t limit) { return static_cast<std::uint32_t>(random_() % limit); }
  std::uint32_t limitUpTo(std::uint32_t most) {
    return below(2) == 0 ? UINT32_MAX : 1 + below(most);
  }

  Rule randomRule() {
    return {.ttl_ms = kNever,
            .max_deliveries = UINT32_MAX,
            .starts = {limitUpTo(8), limitUpTo(20), 1 + below(300)},
            .lane_starts = {limitUpTo(2), limitUpTo(5), 1 + below(300)},
            .lane_capacity = limitUpTo(12)};
  }

  void start() {
    client_.reset();
    storage_.reset();
    rig_ = std::make_unique<Rig>(config_);
    rig_->core().now = below(1000);
    rig_->core().wall_offset = model_.now - rig_->core().now;
    if (is_durable_) {
      storage_ = std::make_unique<SimulatedStorage>(rig_->core(), disk_, true);
      storage_->start();
      rig_->after_turn = [this] { storage_->finishCommit(); };
    }
    client_ = std::make_unique<TestClient>(*rig_, 1);
    client_->revision = kProtocolRevision;
    client_->reconnect();
    // The deliveries that follow a commit do not show the order of several workers' starts.
    workers_.assign(is_durable_ ? 1 : 3, {});
    for (SubscriptionId id = 0; id < workers_.size(); ++id)
      client_->run({.kind = OpKind::Subscribe, .mode = 1, .name = "jobs", .id = id});
  }

  void step() {
    const std::uint32_t choice = below(100);
    if (choice < 20) return send();
    if (choice < 60) return settle();
    if (choice < 78) {
      const SubscriptionId id = below(workers_.size());
      workers_[id].credit = std::max(workers_[id].credit, workers_[id].next_number + below(6));
      client_->run(demand(id, workers_[id].credit));
    } else if (choice < 94) {
      const Millis ms = below(100);
      model_.now += ms;
      rig_->advance(ms);
    } else if (choice < 99) {
      model_.is_paused = below(4) == 0;
      client_->run({.kind = model_.is_paused ? OpKind::Pause : OpKind::Resume, .name = "jobs"});
    } else if (is_durable_) {
      for (const Attempt& attempt : std::exchange(attempts_, {}))
        model_.settle(attempt.job, Outcome::Retry, 0);
      model_.forgetTurns();
      model_.now += below(100);
      start();
    }
  }

  void send() {
    const std::string name = std::array{"", "a", "b", "c", "d"}.at(below(5));
    const LaneChoice lane{name, below(4) == 0 ? std::array{-10, -1, 10}.at(below(3)) : 0};
    const std::uint32_t delay_ms = below(6) == 0 ? below(200) : 0;
    const std::uint32_t room = model_.roomIn(name);
    Texts bodies;
    for (std::uint32_t left = 1 + below(4); left > 0; --left) {
      bodies.push_back(std::to_string(++last_job_));
      if (bodies.size() <= room) model_.add(last_job_, lane, delay_ms);
    }
    client_->sendInLane("jobs", lane, bodies, {.delay_ms = delay_ms});
    check(client_->refusals() == (bodies.size() > room ? Codes{Code::ChannelFull} : Codes{}),
          "a send is refused just if its own lane is full");
  }

  void settle() {
    if (attempts_.empty()) return;
    const auto chosen = attempts_.begin() + below(attempts_.size());
    const Attempt attempt = *chosen;
    attempts_.erase(chosen);
    const Outcome outcome =
        below(2) == 0 ? Outcome::Consumed
                      : std::array{Outcome::Retry, Outcome::Defer, Outcome::Unseen}.at(below(3));
    const Millis delay_ms = outcome == Outcome::Unseen || below(2) == 0 ? 0 : below(150);
    model_.settle(attempt.job, outcome, delay_ms);
    client_->run({.kind = OpKind::Settle,
                  .mode = byteOf(outcome),
                  .id = attempt.worker,
                  .amount = 1,
                  .number = attempt.number,
                  .ms = delay_ms});
  }

  void checkStarts() {
    model_.catchUp();
    for (const Event& event : client_->take(OpKind::Deliver)) {
      for (const std::string& body : event.bodies) {
        model_.start(std::stoi(body), event.lane());
        attempts_.push_back(
            {event.op.id(), workers_[event.op.id()].next_number++, std::stoi(body)});
      }
    }
    client_->events.clear();
    for (const Worker& worker : workers_)
      check(worker.next_number == worker.credit || !model_.canStart(),
            "no work waits that could run");
  }

  std::mt19937_64 random_;
  const bool is_durable_;
  const Rule rule_;
  LaneModel model_;
  RigConfig config_;
  SimulatedDisk disk_;
  std::unique_ptr<Rig> rig_;
  std::unique_ptr<SimulatedStorage> storage_;
  std::unique_ptr<TestClient> client_;
  std::vector<Worker> workers_;
  std::vector<Attempt> attempts_;
  int last_job_ = 0;
};

}  // namespace

TEST(Simulation, StartsJustWhatLanesPrioritiesAndLimitsAllow) {
  std::uint64_t turns = 0;
  constexpr std::uint64_t kLaneRuns = 8;
  const std::uint64_t runs =
      forEachSeed([&](std::uint64_t seed) { turns += LaneSimulation(seed).run(); }, kLaneRuns);
  if (runs >= kLaneRuns) EXPECT_GT(turns, 10 * runs);
}

}  // namespace headrace::test
