#pragma once

#include <array>
#include <random>

#include "test/support/job_model.h"

namespace headrace::test {

inline constexpr std::array kJobChannels = {"a", "b", "a.failed", "dead"};

// The random steps of the storage simulation's clients.
class JobWorkload : protected JobModel {
 protected:
  JobWorkload(std::uint64_t seed, bool uses_lanes, Tally& tally)
      : JobModel(tally), random_(seed), uses_lanes_(uses_lanes) {}

  std::uint32_t below(std::size_t limit) { return static_cast<std::uint32_t>(random_() % limit); }

  bool oneIn(std::size_t count) { return below(count) == 0; }

  const char* anyChannel() { return kJobChannels.at(below(oneIn(3) ? 4 : 2)); }

  // A few keys come often, and so are shared. The others mostly stay in their runs.
  std::string anyKey() { return std::to_string(below(oneIn(2) ? 4 : 40)); }

  LaneChoice anyLane() {
    if (!uses_lanes_) return {};
    return {std::array{"", "x", "x", "y", "y*"}.at(below(5)),
            oneIn(4) ? std::array{-10, 1, 10}.at(below(3)) : 0};
  }

  Texts newBodies(std::uint32_t count) {
    Texts bodies(count);
    for (std::string& body : bodies) {
      body = std::to_string(++last_label_) + ' ';
      body.append(below(oneIn(6) ? 120'000 : 200), static_cast<char>(random_()));
    }
    return bodies;
  }

  Ticket submit(JobClient& client, OpFields fields, const Texts& bodies, OpOptions options = {},
                LaneChoice lane = {}) {
    if (!lane.isPlain()) {
      options.key = fields.other;
      fields = inLane(fields, lane);
    }
    const bool has_options =
        !options.later_keys.empty() || !options.key.empty() || options.replacement > 0;
    const Ticket ticket =
        has_options ? client.link.run(fields, bodies, options) : client.link.run(fields, bodies);
    for (const std::string& body : bodies) {
      lanes_.sent(labelOf(body), lane);
      if (fields.number == 0 && options.replacement == 0 && !client.isHeldUp())
        lanes_.tookPlace(labelOf(body), std::string(fields.name));
      client.sends[ticket].labels.push_back(labelOf(body));
      if (fields.ms != 0) promises_.mayEnd(labelOf(body));
    }
    return ticket;
  }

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
           bodies, {.later_keys = {keys.begin() + (has_keys ? 1 : 0), keys.end()}}, anyLane());
    // One may be waiting behind a message that lacks room.
    check(
        (waits && keys.size() > 1) || client.isHeldUp() || core().counters.duplicates >= duplicates,
        "no key is queued twice");
  }

  void replace(JobClient& client) {
    const std::string key = anyKey();
    const std::string body = newBodies(1).front();
    const Ticket ticket = submit(client,
                                 {.kind = OpKind::SendJob,
                                  .name = anyChannel(),
                                  .other = key,
                                  .number = oneIn(3) ? below(1000) : 0},
                                 {body}, {.replacement = ++client.replacements}, anyLane());
    client.sends[ticket].replaces = key;
    noteKey(labelOf(body), key);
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
    if (uses_lanes_ && client.knowsLanes())
      client.link.run(demand(client.last_subscription, credit));
  }

  void changeSubscription(JobClient& client) {
    auto& all = client.subscriptions;
    const auto is_active = [](const auto& entry) { return entry.second.is_active; };
    if (std::count_if(all.begin(), all.end(), is_active) < 2)
      return subscribe(client, anyChannel(), 1 + below(30));
    const SubscriptionId id = all.begin()->first;
    const std::uint64_t next = all.extract(id).mapped().next_number;
    client.endAttempts(id, [](std::uint64_t) { return true; });
    const std::uint64_t first_unseen = next - below(next + 1);
    lanes_.gaveBack(client.token, id, first_unseen);
    client.link.run({.kind = OpKind::Unsubscribe, .id = id, .number = first_unseen});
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

  void pauseOrResume(JobClient& client) {
    const char* channel = anyChannel();
    if (lanes_.isPaused(channel) || oneIn(2)) return resume(client, channel);
    client.pauses[client.link.run({.kind = OpKind::Pause, .name = channel})] = channel;
    if (client.isHeldUp()) lanes_.loseTrack();
    lanes_.pauseSent(channel);
    ++tally_["paused"];
  }

  void resume(JobClient& client, const char* channel) {
    lanes_.resumeSent(channel);
    for (const auto& other : clients_)
      std::erase_if(other->pauses, [&](const auto& entry) { return entry.second == channel; });
    client.link.run({.kind = OpKind::Resume, .name = channel});
    if (client.isHeldUp()) lanes_.loseTrack();
  }

  void redrive(JobClient& client) {
    const std::string source = anyChannel();
    DurableState state(core(), *storage_);
    for (const auto& [channel, messages] : state.channels) {
      if (channel != source && channel != "a.failed" && channel != "dead") continue;
      for (const auto& message : messages) lanes_.mayMove(message.label);
    }
    client.link.run({.kind = OpKind::Redrive,
                     .name = source,
                     .other = oneIn(3) ? anyChannel() : "",
                     .number = below(4)});
    OpOptions choice{.key = oneIn(4) ? anyKey() : "", .failed_in = oneIn(4) ? anyChannel() : ""};
    if (!peeked_.empty() && oneIn(4)) choice.id = peeked_.back().id;
    client.link.run({.kind = OpKind::Redrive, .name = kJobChannels.at(2 + below(2))}, {}, choice);
    if (client.isHeldUp()) lanes_.loseTrack();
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

  std::mt19937_64 random_;
  const bool uses_lanes_;
  std::uint64_t last_label_ = 0;
};

}  // namespace headrace::test
