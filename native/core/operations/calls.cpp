#include "core/operations/calls.h"

#include <string>

#include "core/operations/moves.h"
#include "core/operations/room.h"
#include "core/operations/sending.h"
#include "core/operations/subscriptions.h"

namespace headrace {
namespace {

struct Caller {
  Client* client = nullptr;
  CallId id = 0;
  // Null once the caller has gone or given up.
  Call* call = nullptr;
};

Caller callerOf(Core& core, const Span& span) {
  const auto client = core.clients.find(static_cast<std::uint32_t>(span.call >> 32U));
  if (client == core.clients.end()) return {};
  const auto call = client->second.calls.find(static_cast<CallId>(span.call));
  if (call == client->second.calls.end()) return {};
  // A client may use an id again once it has given up on it.
  if (call->second.request_queue != span.channel || call->second.position != span.position)
    return {};
  return {&client->second, call->first, &call->second};
}

void fail(const Caller& caller, const Refusal& refusal) {
  caller.client->sink.callFailed(caller.id, refusal);
  caller.client->calls.erase(caller.id);
}

Refusal noResponder(std::string_view name) {
  return {Code::NoResponder,
          "Nobody responds to " + inQuotes(name) + ". Call respond() for it first."};
}

Refusal whyUnanswered(const Span& span, const Call& call, Fate fate) {
  const Channel& request_queue = *span.channel;
  const std::string name = inQuotes(request_queue.name);
  if (fate == Fate::Expired) {
    return {Code::Timeout, "No responder to " + name + " had room in time. Raise timeoutMs."};
  }
  if (call.responder) {
    return {Code::OutcomeUnknown,
            "The responder to " + name + " left without a reply. It may have done the work."};
  }
  return request_queue.subscriber_count == 0 ? noResponder(request_queue.name)
                                             : noRoomFor(request_queue, 0);
}

}  // namespace

void request(Core& core, Client& client, CallId id, std::string_view name, Messages body,
             Millis ttl_ms) {
  if (client.calls.contains(id)) throw Violation("a call id is already in use");
  Channel* request_queue = core.request_queues.find(name);
  if (!request_queue || request_queue->subscriber_count == 0) throw noResponder(name);
  const Room room = roomIn(*request_queue);
  if (room.count == 0 || room.bytes < body.bytes()) throw noRoomFor(*request_queue, body.bytes());
  if (body.bytes() >= core.freeMemory()) throw core.outOfMemory();

  Call& call = client.calls.try_emplace(id, core.counters).first->second;
  call.request_queue = request_queue;
  call.position = request_queue->next_position;
  Span& span = core.pool.write(request_queue->appender, body, core.now);
  span.call = std::uint64_t{client.serial} << 32U | id;
  acceptSent(core, *request_queue, span, ttl_ms);
}

void reply(Core& core, Subscription& responder, std::uint64_t number, const Reply& answer) {
  Span* span = responder.held.firstFrom(number);
  if (!span || span->number != number || span->call == 0)
    throw Violation("it replied to a request that it does not hold");

  const Caller caller = callerOf(core, *span);
  if (!caller.call) {
    if (!answer.body.empty()) ++core.counters.replies_dropped;
  } else if (caller.client->sink.hasRoomForReplies()) {
    caller.client->sink.reply(caller.id, answer);
    if (answer.mode != ReplyMode::Part) caller.client->calls.erase(caller.id);
  } else {
    ++core.counters.replies_dropped;
    caller.client->sink.callFailed(
        caller.id, {Code::BrokerFull, "A reply from " + inQuotes(span->channel->name) +
                                          " was dropped: this client has too many unread. "
                                          "Make fewer requests at once."});
    cancelCall(core, *caller.client, caller.id);
  }
  if (answer.mode == ReplyMode::Part) return;
  finish(core, detach(core, *span, whole(*span)), Fate::Consumed);
  afterSettling(core, responder);
}

void pull(Client& client, CallId id, std::uint32_t parts) {
  const auto found = client.calls.find(id);
  if (found == client.calls.end()) return;
  Call& call = found->second;
  call.pulled += parts;
  if (call.responder) call.responder->client.sink.pull(call.responder->id, call.number, parts);
}

void cancelCall(Core& core, Client& client, CallId id) {
  const auto found = client.calls.find(id);
  if (found == client.calls.end()) return;
  const Call& call = found->second;
  Span* queued = call.responder ? nullptr : call.request_queue->queue.firstFrom(call.position);
  if (call.responder) call.responder->client.sink.cancelCall(call.responder->id, call.number);
  client.calls.erase(found);
  if (queued) finish(core, detach(core, *queued, whole(*queued)), Fate::Dropped);
}

void requestDelivered(Core& core, const Span& span) {
  Call* call = callerOf(core, span).call;
  if (!call) return;
  call->responder = span.holder;
  call->number = span.number;
  if (call->pulled > 0) span.holder->client.sink.pull(span.holder->id, span.number, call->pulled);
}

bool requestReturned(Core& core, const Span& span) {
  Call* call = callerOf(core, span).call;
  if (call) call->responder = nullptr;
  return call != nullptr;
}

void requestUnreadable(Core& core, const Span& span) {
  const Caller caller = callerOf(core, span);
  if (!caller.call) return;
  fail(caller, {Code::InvalidBody, "The responder to " + inQuotes(span.channel->name) +
                                       " could not decode the request. Send valid MessagePack."});
}

void requestEnded(Core& core, const Span& span, Fate fate) {
  const Caller caller = callerOf(core, span);
  if (caller.call) fail(caller, whyUnanswered(span, *caller.call, fate));
}

}  // namespace headrace
