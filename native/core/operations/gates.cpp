#include "core/operations/gates.h"

#include <memory>
#include <utility>

#include "core/model/stored_starts.h"
#include "core/operations/channels.h"
#include "core/operations/dispatch.h"
#include "core/operations/lanes.h"
#include "core/operations/storing.h"
#include "core/operations/subscriptions.h"

namespace headrace {
namespace {

void storeGate(Core& core, Gate& gate) {
  if (!isInUse(gate) && (gate.reserved == 0 || !gate.limits.hasRate())) return unstore(core, gate);
  if (gate.isStored()) return storeUpkeep(core, gate);
  if (gate.channel.rule.is_durable) store(core, gate);
}

// Its room may have changed. A lane may end.
void review(Core& core, Gate& gate) {
  touch(core, gate.channel);
  if (&gate != gate.channel.gate.get()) reviewLane(core, static_cast<Lane&>(gate));
}

template <typename Change>
void changeGates(Core& core, const Span& span, Change change) {
  Lane* lane = span.lane_queue ? span.lane_queue->lane : nullptr;
  for (Gate* gate : {span.channel->gate.get(), static_cast<Gate*>(lane)}) {
    if (!gate || !gate->limits.any()) continue;
    change(*gate);
    review(core, *gate);
  }
}

void timeExpiry(Core& core, Gate& gate) {
  const Millis due = gate.starts.nextExpiry(gate.limits);
  if (due != core.timers.dueOf(gate)) core.timers.set(gate, due);
}

void addStarts(Core& core, Gate& gate, RecentStarts::Slice starts) {
  gate.charge.subtract(gate.starts.bytes());
  gate.starts.add(gate.limits, starts);
  gate.charge.add(gate.starts.bytes());
  timeExpiry(core, gate);
}

}  // namespace

Limit limitOn(const Channel& channel) {
  const Gate* gate = channel.gate.get();
  if (!gate || roomIn(*gate) > 0) return Limit::None;
  if (gate->is_paused) return Limit::Pause;
  return roomInRate(*gate) == 0 ? Limit::Rate : Limit::Concurrency;
}

void countRunning(Core& core, const Span& span) {
  changeGates(core, span, [&](Gate& gate) {
    gate.running += span.count;
    if (span.state != SpanState::Reserved) return;
    gate.reserved += span.count;
    if (gate.limits.hasRate()) storeGate(core, gate);
  });
}

void uncountRunning(Core& core, const Span& span, std::uint32_t count) {
  changeGates(core, span, [&](Gate& gate) {
    gate.running -= count;
    if (span.state == SpanState::Reserved) gate.reserved -= count;
  });
}

void countStarts(Core& core, Span& span) {
  span.started_at = core.now;
  changeGates(core, span, [&](Gate& gate) {
    if (!gate.limits.hasRate()) return;
    addStarts(core, gate, {core.now, span.count});
    storeGate(core, gate);
  });
}

void refundStarts(Core& core, Span& span) {
  const Millis started_at = std::exchange(span.started_at, kNever);
  changeGates(core, span, [&](Gate& gate) {
    if (!gate.limits.hasRate()) return;
    gate.starts.remove(gate.limits, {started_at, span.count});
    timeExpiry(core, gate);
    storeGate(core, gate);
  });
}

// A start passes over what has expired, so the record need not be written again for that.
void expireStarts(Core& core, Gate& gate) {
  gate.starts.expire(gate.limits, core.now);
  timeExpiry(core, gate);
  if (!isInUse(gate)) storeGate(core, gate);
  review(core, gate);
}

Gate& openGate(Core& core, Channel& channel) {
  if (!channel.gate) {
    channel.gate =
        std::make_unique<Gate>(core.counters, channel, "", channel.rule.starts, sizeof(Gate));
  }
  return *channel.gate;
}

void loadGate(Core& core, const GateRecord& record, LogPlace place) {
  requireConsistent(record.lane.empty() || !record.is_paused);
  Channel& channel = openChannel(core, record.channel);
  Gate& gate = record.lane.empty() ? openGate(core, channel) : openLane(core, channel, record.lane);
  // A salvage can bring back a record that was out of date.
  if (gate.isStored()) return core.entries.removed.push_back(record.id);
  core.entries.loaded(gate, record.id, place);
  gate.is_paused = record.is_paused;
  requireConsistent(forEachStoredSlice(record.starts, [&](RecentStarts::Slice slice) {
    slice.at = std::min(core.fromStoredClock(slice.at), core.now);
    if (gate.limits.hasRate() && slice.at + gate.limits.rate_per_ms > core.now)
      addStarts(core, gate, slice);
  }));
  if (!isInUse(gate)) unstore(core, gate);
  review(core, gate);
}

void pause(Core& core, std::string_view name) {
  Channel& channel = openChannel(core, name);
  if (channel.isPaused()) return;
  for (Subscription& subscription : channel.subscriptions) {
    returnReserved(core, subscription);
    addToRotation(core, subscription);
  }
  limitPrefetch(channel, PrefetchLimit::Return);
  Gate& gate = openGate(core, channel);
  gate.is_paused = true;
  storeGate(core, gate);
}

void resume(Core& core, Channel& channel) {
  if (!channel.isPaused()) return;
  channel.gate->is_paused = false;
  storeGate(core, *channel.gate);
  touch(core, channel);
}

}  // namespace headrace
