// Random jobs on durable channels, with a disk that is slow, fills up, fails and loses power, and
// a broker that is killed and restarted, whose workers come back and reclaim their jobs.
#include <array>
#include <memory>
#include <random>

#include "core/operations/storing.h"
#include "test/support/job_client.h"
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
constexpr Millis kReclaimMs = 300;
constexpr std::array kJobChannels = {"a", "b", "a.failed", "dead"};

RigConfig jobsConfig(std::uint64_t seed) {
  RigConfig config;
  // So little that most bodies leave memory.
  if (seed % 4 != 0) config.max_memory_bytes = (seed % 4) * 700 * kKiB;
  if (seed % 5 == 0) config.max_disk_bytes = kMiB;
  config.reclaim_ms = kReclaimMs;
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

struct Peeked {
  const char* channel;
  wire::MessageId id;
  std::string label;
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

  Texts newBodies(std::uint32_t count) {
    Texts bodies(count);
    for (std::string& body : bodies) {
      body = std::to_string(++last_label_) + ' ';
      body.append(below(oneIn(6) ? 120'000 : 200), static_cast<char>(random_()));
    }
    return bodies;
  }

  Ticket submit(JobClient& client, const OpFields& fields, const Texts& bodies,
                const OpOptions& options = {}) {
    const Ticket ticket = options.later_keys.empty() ? client.link.run(fields, bodies)
                                                     : client.link.run(fields, bodies, options);
    for (const std::string& body : bodies) {
      client.sends[ticket].labels.push_back(labelOf(body));
      if (fields.ms != 0) promises_.mayEnd(labelOf(body));
    }
    return ticket;
  }

  // A few keys come often, and so are shared. The others mostly stay in their runs.
  std::string anyKey() { return std::to_string(below(oneIn(2) ? 4 : 40)); }

  void send(JobClient& client) {
    const bool has_keys = oneIn(2);
    const bool has_runs = !has_keys || client.link.revision >= kKeyedRunsRevision;
    const Texts bodies = newBodies(has_runs ? 1 + below(5) : 1);
    const char* channel = anyChannel();
    Texts keys;
    std::uint64_t duplicates = core().counters.duplicates;
    for (std::size_t index = 0; has_keys && index < bodies.size(); ++index) {
      const std::string& key = keys.emplace_back(anyKey());
      if (findKey(core(), channel, key)) ++duplicates;
      noteKey(labelOf(bodies[index]), key);
    }
    const bool waits = client.sends.size() < 4 && oneIn(3);
    submit(client,
           {.kind = OpKind::SendJob,
            .mode = byteOf(waits),
            .name = channel,
            .other = has_keys ? keys.front() : "",
            .number = oneIn(4) ? below(3000) : 0,
            .ms = oneIn(5) ? 1 + below(2000) : 0},
           bodies, {.later_keys = {keys.begin() + (has_keys ? 1 : 0), keys.end()}});
    // One may be waiting behind a message that lacks room.
    check(
        (waits && keys.size() > 1) || client.isHeldUp() || core().counters.duplicates >= duplicates,
        "no key is queued twice");
  }

  void noteKey(const std::string& label, const std::string& key) {
    labels_by_key_[key].push_back(label);
    keys_by_label_[label] = key;
  }

  void replace(JobClient& client) {
    const std::string key = anyKey();
    const std::string body = newBodies(1).front();
    const Ticket ticket = client.link.replace(anyChannel(), body,
                                              {.key = key, .delay_ms = oneIn(3) ? below(1000) : 0},
                                              ++client.replacements);
    client.sends[ticket] = {.labels = {labelOf(body)}, .replaces = key};
    noteKey(labelOf(body), key);
  }

  // A replacement that is refused has removed nothing.
  void mayHaveReplaced(const JobClient::Send& send) {
    for (const std::string& label : labels_by_key_[send.replaces]) {
      if (label != send.labels.front()) promises_.mayEnd(label);
    }
  }

  void remove(JobClient& client) {
    const char* channel = anyChannel();
    OpOptions choice{.key = anyKey()};
    Texts labels = labels_by_key_[choice.key];
    if (!peeked_.empty() && oneIn(2)) {
      const Peeked& row =
          peeked_.at(peeked_.size() - 1 - below(std::min<std::size_t>(10, peeked_.size())));
      channel = row.channel;
      choice = {.id = row.id};
      labels = {row.label};
    }
    for (const std::string& label : labels) promises_.mayEnd(label);
    const std::uint64_t purged = core().counters.purged;
    client.link.run({.kind = OpKind::Remove, .name = channel}, {}, choice);
    tally_[choice.id ? "removed by id" : "removed by key"] += core().counters.purged - purged;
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
    const std::uint32_t timeout_ms = oneIn(2) ? 400U : 0U;
    client.subscriptions[++client.last_subscription] = {std::string(channel), timeout_ms};
    client.link.run({.kind = OpKind::Subscribe,
                     .mode = 1,
                     .name = channel,
                     .id = client.last_subscription,
                     .amount = timeout_ms,
                     .number = credit});
  }

  void changeSubscription(JobClient& client) {
    auto& all = client.subscriptions;
    const auto is_active = [](const auto& entry) { return entry.second.is_active; };
    if (std::count_if(all.begin(), all.end(), is_active) < 2)
      return subscribe(client, anyChannel(), 1 + below(30));
    const SubscriptionId id = all.begin()->first;
    const std::uint64_t next = all.extract(id).mapped().next_number;
    client.endAttempts(id, [](std::uint64_t) { return true; });
    client.link.run({.kind = OpKind::Unsubscribe, .id = id, .number = next - below(next + 1)});
  }

  // `is_sure` says that the disk has every attempt, and the worker is back in time.
  void comeBack(JobClient& former, bool is_sure) {
    JobClient& client = *clients_.emplace_back(std::make_unique<JobClient>(*rig_, former.token));
    client.deliveries = former.deliveries;
    client.subscriptions = former.subscriptions;
    client.last_subscription = former.last_subscription;
    client.replacements = former.replacements;
    is_sure = is_sure && former.link.stored >= former.late_reclaims_end &&
              former.reclaims.empty() && !former.isHeldUp();
    for (auto& [id, source] : client.subscriptions) {
      source.is_active = false;
      const Ticket ticket = client.link.add({.kind = OpKind::Reclaim,
                                             .mode = 1,
                                             .name = source.channel,
                                             .id = id,
                                             .amount = source.timeout_ms,
                                             .number = source.next_number});
      client.reclaims[ticket] = {id, is_sure};
      if (!is_sure) client.late_reclaims_end = ticket + 1;
    }
    client.link.exchange();
    if (client.isHeldUp()) ++tally_["reclaim from the disk"];
    while (is_sure && client.isHeldUp() && storage_->isLoading()) {
      storage_->finishLoad();
      client.link.exchange();
    }
  }

  void hearReclaim(JobClient& client, Ticket ticket, const std::string& answer) {
    const auto [id, is_sure] = client.reclaims.extract(ticket).mapped();
    const Bytes aligned(answer.begin(), answer.end());
    const auto bounds = copyOf(flatbuffers::GetRoot<wire::Report>(aligned.data())->ranges());
    const DurableState state(core(), *storage_);
    for (JobClient::Delivery& delivery : client.deliveries) {
      if (delivery.subscription != id) continue;
      const auto above = std::upper_bound(bounds.begin(), bounds.end(), delivery.number);
      if ((above - bounds.begin()) % 2 == 0) {
        check(!is_sure || !delivery.is_running || disk_.has_failed_to_read,
              "a worker that is back in time keeps its job");
        tally_["not reclaimed"] += std::exchange(delivery.is_running, false) ? 1 : 0;
        continue;
      }
      ++tally_["reclaimed"];
      for (const auto& message : state.channels.at(client.subscriptions.at(id).channel)) {
        const bool is_it = message.holder && message.holder->id == id &&
                           message.holder->client.identity.name == client.link.id &&
                           message.delivery == delivery.number;
        check(!is_it || message.label == delivery.label, "a worker reclaims only what it held");
      }
    }
  }

  void settle(JobClient& client, bool consumes) {
    if (client.deliveries.empty()) return;
    const auto chosen = client.deliveries.begin() + below(client.deliveries.size());
    const JobClient::Delivery delivery = *chosen;
    client.deliveries.erase(chosen);
    const Outcome failure = std::array{Outcome::Final, Outcome::Retry, Outcome::Retry,
                                       Outcome::Defer, Outcome::TimedOut}
                                .at(below(client.isReleased() ? 3 : 5));
    // Its handler goes on.
    if (!consumes && failure == Outcome::TimedOut)
      client.deliveries.emplace_back(delivery).is_running = false;
    const std::uint64_t consumed = core().counters.consumed;
    const Ticket ticket = client.link.run(
        {.kind = OpKind::Settle,
         .mode = byteOf(consumes ? Outcome::Consumed : failure),
         .id = delivery.subscription,
         .amount = 1,
         .extra = below(2),
         .number = delivery.number,
         .ms = oneIn(3) ? below(2000) : 0},
        consumes || oneIn(3) ? Texts{} : Texts{"error " + std::to_string(below(3))});
    // It may have timed out, or wait for its body to be read.
    if (consumes && client.isHeldUp()) promises_.mayEnd(delivery.label);
    if (core().counters.consumed == consumed) return;
    if (!delivery.is_running) ++tally_["late acknowledgement"];
    promises_.mayEnd(delivery.label);
    if (delivery.is_from_group) return;
    promises_.finished(delivery.label);
    client.acknowledged[ticket] = delivery.label;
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
    OpOptions choice{.key = oneIn(4) ? anyKey() : "", .failed_in = oneIn(4) ? anyChannel() : ""};
    if (!peeked_.empty() && oneIn(4)) choice.id = peeked_.back().id;
    client.link.run({.kind = OpKind::Redrive, .name = kJobChannels.at(2 + below(2))}, {}, choice);
  }

  void peek(JobClient& client) {
    const char* channel = anyChannel();
    std::set<std::string> labels;
    DurableState state(core(), *storage_);
    for (const auto& message : state.channels[channel]) labels.insert(message.label);
    const Ticket ticket =
        client.link.run({.kind = OpKind::Peek, .name = channel, .amount = 1 + below(20)});
    client.peeks[ticket] = {channel, std::move(labels)};
  }

  void hearPeek(const char* channel, const std::set<std::string>& labels,
                const std::string& answer) {
    const Bytes aligned(answer.begin(), answer.end());
    for (const wire::MessageRow* row :
         *flatbuffers::GetRoot<wire::Report>(aligned.data())->messages()) {
      const std::string label = labelOf(textOf(row->body()));
      check(labels.contains(label), "a peek shows what was there when it was asked");
      checkSentAt(label, static_cast<Millis>(row->sent_at()));
      check(textOf(row->key()) == keys_by_label_[label], "a peek shows a message's own key");
      peeked_.push_back({channel, *row->id(), label});
      ++tally_["peeked"];
    }
  }

  void checkSentAt(const std::string& label, Millis sent_at) {
    check(
        sent_at <= wallClock() && sent_times_.try_emplace(label, sent_at).first->second == sent_at,
        "the time at which a message was sent never changes");
  }

  // Its sends get no more answers.
  void abandon(const JobClient& client) {
    for (const auto& entry : client.sends) {
      if (!entry.second.replaces.empty()) mayHaveReplaced(entry.second);
    }
    for (const auto& [ticket, label] : client.acknowledged) {
      if (ticket < client.link.stored) stored_as_finished_.insert(label);
    }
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

  void exchangeAll() {
    rig_->run();
    for (const auto& client : clients_) {
      if (client->link.readOne()) client->link.exchange();
    }
    // A worker is told that it has lost a job no later than another is given it.
    std::vector<std::string> started;
    for (const auto& client : clients_) {
      while (client->link.readOne()) continue;
      for (const Event& event : std::exchange(client->link.events, {}))
        hear(*client, event, started);
    }
    for (const std::string& label : started) {
      std::ptrdiff_t attempts = 0;
      for (const auto& client : clients_) attempts += client->attemptsAt(label);
      check(attempts <= 1, "no job has two attempts running at once");
    }
  }

  void hearDelivery(JobClient& client, const Event& event, std::vector<std::string>& started) {
    const auto source = client.subscriptions.find(event.op.id());
    const bool is_subscribed = source != client.subscriptions.end();
    std::uint64_t number = event.number();
    for (const std::string& body : event.bodies) {
      const std::string label = labelOf(body);
      promises_.arrived(label);
      if (!client.isReleased()) {
        checkSentAt(label, event.sent_at);
        check((event.keys.empty() ? "" : event.keys.at(number - event.number())) ==
                  keys_by_label_[label],
              "a message comes with its own key");
      }
      client.deliveries.push_back(
          {event.op.id(), number++, label, !event.name.empty(), is_subscribed});
      if (event.name.empty()) started.push_back(label);
    }
    if (event.keys.size() > 1) ++tally_["keyed run"];
    if (is_subscribed) source->second.next_number = number;
  }

  void hear(JobClient& client, const Event& event, std::vector<std::string>& started) {
    if (event.op.kind() == OpKind::Deliver) return hearDelivery(client, event, started);
    if (event.op.kind() == OpKind::Purged || event.op.kind() == OpKind::Revoked) {
      return client.endAttempts(event.op.id(), [&](std::uint64_t number) {
        return event.op.kind() == OpKind::Purged || number - event.number() < event.op.amount();
      });
    }
    const OpKind kind = event.op.kind();
    if (kind == OpKind::Result && client.peeks.contains(event.number()))
      return hearPeek(client.peeks.at(event.number()).first, client.peeks.at(event.number()).second,
                      event.bodies.at(0));
    if (kind == OpKind::Result && client.reclaims.contains(event.number()))
      return hearReclaim(client, event.number(), event.bodies.at(0));
    const auto found = client.sends.find(event.number());
    if (found == client.sends.end() || (kind != OpKind::Waiting && kind != OpKind::Refused &&
                                        kind != OpKind::Result && kind != OpKind::Duplicates))
      return;
    auto& [labels, answered, replaces] = found->second;
    const bool has_replaced = kind == OpKind::Result && !event.bodies.at(0).empty();
    // One that found its job just starting replaces it after all, if a crash forgets that start.
    const bool is_taken = has_replaced || event.op.amount() > 0 ||
                          (kind == OpKind::Refused && event.code() == Code::OutcomeUnknown);
    if (!replaces.empty() && is_taken) mayHaveReplaced(found->second);
    for (; answered < event.op.amount(); ++answered, ++tally_["confirmed"])
      promises_.confirmed(labels.at(answered), wallClock());
    if (has_replaced) {
      promises_.confirmed(labels.at(answered++), wallClock());
      ++tally_["replaced"];
    } else if (kind == OpKind::Result || kind == OpKind::Duplicates) {
      check(answered == event.op.amount(), "a send's answers come in order");
      for (std::uint32_t left = std::max(1U, event.op.extra()); left > 0;
           --left, ++tally_["duplicate"])
        promises_.refused(labels.at(answered++));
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
    has_every_attempt_ = has_every_attempt_ && storage_->result->is_stored;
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
  std::map<std::string, Texts> labels_by_key_;
  std::map<std::string, std::string> keys_by_label_;
  // The replacements of clients that have gone.
  std::vector<JobClient::Send> unanswered_;
  std::vector<Peeked> peeked_;
  std::map<std::string, Millis> sent_times_;
  std::set<std::string> stored_as_finished_;
  // No commit of this broker has failed.
  bool has_every_attempt_ = true;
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
                           "late acknowledgement"}) {
    EXPECT_GT(tally[path], runs / 3) << path;
  }
}

}  // namespace headrace::test
