#pragma once

#include <algorithm>
#include <map>
#include <memory>
#include <set>
#include <string>
#include <vector>

#include "test/support/durable_state.h"
#include "test/support/job_client.h"
#include "test/support/lane_promises.h"
#include "test/support/promises.h"
#include "test/support/seeds.h"

namespace headrace::test {

// How often each path was reached.
using Tally = std::map<std::string, std::uint64_t>;

struct Peeked {
  const char* channel;
  wire::MessageId id;
  std::string label;
};

// Checks all that the clients of the storage simulation hear against what they were promised.
class JobModel {
 protected:
  explicit JobModel(Tally& tally) : tally_(tally) {}

  Core& core() { return rig_->core(); }

  Millis wallClock() { return core().toWallClock(core().now); }

  void noteKey(const std::string& label, const std::string& key) {
    labels_by_key_[key].push_back(label);
    keys_by_label_[label] = key;
  }

  // A replacement that is refused has removed nothing.
  void mayHaveReplaced(const JobClient::Send& send) {
    for (const std::string& label : labels_by_key_[send.replaces]) {
      if (label != send.labels.front()) promises_.mayEnd(label);
    }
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

  void exchangeAll() {
    rig_->run();
    for (const auto& client : clients_) {
      if (client->link.readOne()) client->link.exchange();
    }
    // A worker is told that it has lost a job no later than another is given it.
    std::vector<LanePromises::Start> started;
    for (const auto& client : clients_) {
      while (client->link.readOne()) continue;
      for (const Event& event : std::exchange(client->link.events, {}))
        hear(*client, event, started);
    }
    for (const LanePromises::Start& start : started) checkRunning(start);
  }

  Tally& tally_;
  SimulatedDisk disk_;
  std::unique_ptr<Rig> rig_;
  std::unique_ptr<SimulatedStorage> storage_;
  std::vector<std::unique_ptr<JobClient>> clients_;
  Promises promises_;
  LanePromises lanes_;
  std::map<std::string, Texts> labels_by_key_;
  std::vector<Peeked> peeked_;
  std::set<std::string> stored_as_finished_;

 private:
  const Rule& ruleOf(const std::string& channel) {
    return ruleFor(core().config, channel, ChannelKind::Queue);
  }

  void checkRunning(const LanePromises::Start& start) {
    const std::string_view lane = lanes_.laneOf(start.label).name;
    std::ptrdiff_t attempts = 0;
    std::ptrdiff_t in_channel = 0;
    std::ptrdiff_t in_lane = 0;
    for (const auto& client : clients_) {
      using Delivery = JobClient::Delivery;
      attempts += client->countAttempts(
          [&](const Delivery& own) { return own.label == start.label && !own.is_from_group; });
      // The place of a job that is reclaimed late may have gone to another.
      if (client->late_reclaims_end > 0) continue;
      const auto is_here = [&](const Delivery& own) {
        return client->subscriptions.at(own.subscription).channel == start.channel;
      };
      in_channel += client->countAttempts(is_here);
      in_lane += client->countAttempts([&](const Delivery& own) {
        return is_here(own) && !lane.empty() && lanes_.laneOf(own.label).name == lane;
      });
    }
    check(attempts <= 1, "no job has two attempts running at once");
    const Rule& rule = ruleOf(start.channel);
    check(in_channel <= rule.starts.concurrency && in_lane <= rule.lane_starts.concurrency,
          "no more are running than a channel and a lane allow");
    if (in_channel == rule.starts.concurrency) ++tally_["at concurrency"];
  }

  void hear(JobClient& client, const Event& event, std::vector<LanePromises::Start>& started) {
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
    if (kind == OpKind::Result && client.pauses.contains(event.number()))
      return lanes_.pauseConfirmed(client.pauses.at(event.number()));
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

  void hearDelivery(JobClient& client, const Event& event,
                    std::vector<LanePromises::Start>& started) {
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
      if (client.knowsLanes()) lanes_.checkLane(label, event.lane());
      if (is_subscribed) {
        started.push_back(
            {source->second.channel, label, {client.token, event.op.id(), number}, wallClock()});
        if (lanes_.started(started.back(), ruleOf(source->second.channel))) ++tally_["in order"];
      }
      client.deliveries.push_back(
          {event.op.id(), number++, label, event.isFromGroup(), is_subscribed});
    }
    if (event.keys.size() > 1) ++tally_["keyed run"];
    if (is_subscribed) source->second.next_number = number;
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

  void hearPeek(const char* channel, const std::set<std::string>& labels,
                const std::string& answer) {
    const Bytes aligned(answer.begin(), answer.end());
    for (const wire::MessageRow* row :
         *flatbuffers::GetRoot<wire::Report>(aligned.data())->messages()) {
      const std::string label = labelOf(textOf(row->body()));
      check(labels.contains(label), "a peek shows what was there when it was asked");
      checkSentAt(label, static_cast<Millis>(row->sent_at()));
      check(textOf(row->key()) == keys_by_label_[label], "a peek shows a message's own key");
      lanes_.checkLane(label, {textOf(row->lane()), row->priority()});
      peeked_.push_back({channel, *row->id(), label});
      ++tally_["peeked"];
    }
  }

  void checkSentAt(const std::string& label, Millis sent_at) {
    check(
        sent_at <= wallClock() && sent_times_.try_emplace(label, sent_at).first->second == sent_at,
        "the time at which a message was sent never changes");
  }

  std::map<std::string, std::string> keys_by_label_;
  std::map<std::string, Millis> sent_times_;
};

}  // namespace headrace::test
