#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <stdexcept>
#include <string>
#include <vector>

#include "cluster/bridge_ops.h"
#include "core/values/keys.h"
#include "wire/batch_reader.h"
#include "wire/batch_writer.h"
#include "wire/ops.h"

// The client's side of the wire format.
namespace headrace::test {

using bridge::BridgeOp;
using bridge_ops::kindOf;
using wire::OpKind;
using Bytes = std::vector<std::uint8_t>;
using Texts = std::vector<std::string>;

// A process channel of a client that is linked to no broker under test.
inline constexpr const char* kForeignChannel = "own.0123456789abcdef01234567!";

// One op from the broker.
struct Event {
  wire::Op op;
  std::string name;
  std::string other;
  Texts bodies;
  // Of a Deliver, from revision 3 on.
  Millis sent_at = 0;
  Texts keys;

  std::uint64_t number() const { return static_cast<std::uint64_t>(op.number()); }
  Code code() const { return static_cast<Code>(op.mode()); }
  // These two are for a Deliver.
  LaneChoice lane() const {
    return op.mode() == 0 ? LaneChoice{} : LaneChoice{name, op.mode() - ops::kRankOfPriority0};
  }
  bool isFromGroup() const { return op.mode() == 0 && !name.empty(); }
};

// What a wire::JobOptions table holds.
struct OpOptions {
  std::uint64_t replacement = 0;
  std::string key = {};
  std::optional<wire::MessageId> id = {};
  std::string failed_in = {};
  std::optional<wire::MessageState> state = {};
  Texts later_keys = {};
};

struct Decoded {
  BatchHeader header;
  // The link that a welcome names, or 0.
  std::uint64_t welcome = 0;
  std::optional<Code> goodbye;
  std::vector<Event> events;
};

struct Greeting {
  std::uint8_t token = 0;
  std::uint64_t link = 0;
  std::uint64_t attempt = 1;
  std::uint64_t received = 0;
  std::uint32_t version = kProtocolVersion;
  std::size_t token_bytes = 32;
  bool internal = false;
  std::uint32_t revision = 0;
};

template <typename Enum>
std::uint8_t byteOf(Enum value) {
  return static_cast<std::uint8_t>(value);
}

// Makes a Send or a SendJob one with this lane and priority. A key must go in its options.
inline OpFields inLane(OpFields send, LaneChoice lane) {
  send.kind = OpKind::SendInLane;
  send.other = lane.name;
  send.id = static_cast<std::uint32_t>(lane.priority + ops::kRankOfPriority0);
  return send;
}

// The only credit that counts on a limited channel, from revision 5 on.
inline OpFields demand(SubscriptionId id, std::uint64_t credit) {
  return {.kind = OpKind::Credit,
          .mode = byteOf(wire::CreditMode::OnDemand),
          .id = id,
          .number = credit};
}

inline Bytes bytesOf(const Frame& frame) { return {frame->data(), frame->data() + frame->size()}; }

inline void addOp(BatchWriter& writer, const OpFields& fields, const Texts& bodies = {}) {
  std::vector<std::uint32_t> lengths;
  Bytes joined;
  for (const std::string& body : bodies) {
    lengths.push_back(static_cast<std::uint32_t>(body.size()));
    const auto* bytes = reinterpret_cast<const std::uint8_t*>(body.data());
    joined.insert(joined.end(), bytes, bytes + body.size());
  }
  writer.add(fields, Messages{lengths, joined});
}

inline Bytes helloFrame(const Greeting& greeting) {
  flatbuffers::FlatBufferBuilder builder;
  const Bytes token(greeting.token_bytes, greeting.token);
  const auto hello = wire::CreateHelloDirect(
      builder, greeting.version, &token, static_cast<double>(greeting.link),
      static_cast<double>(greeting.attempt), greeting.internal, greeting.revision);
  wire::BatchBuilder batch(builder);
  batch.add_received(static_cast<double>(greeting.received));
  batch.add_hello(hello);
  wire::FinishBatchBuffer(builder, batch.Finish());
  return {builder.GetBufferPointer(), builder.GetBufferPointer() + builder.GetSize()};
}

template <typename T>
std::vector<T> copyOf(const flatbuffers::Vector<T>* column) {
  return column ? std::vector<T>(column->data(), column->data() + column->size())
                : std::vector<T>();
}

inline std::string_view textOf(const flatbuffers::Vector<std::uint8_t>* column) {
  if (!column) return {};
  return {reinterpret_cast<const char*>(column->data()), column->size()};
}

// The same batch, with a column of options.
inline Bytes withOptions(const Bytes& frame, const std::vector<OpOptions>& all) {
  const wire::Batch& batch = *wire::GetBatch(frame.data());
  flatbuffers::FlatBufferBuilder builder;
  std::vector<flatbuffers::Offset<wire::JobOptions>> tables;
  for (const OpOptions& options : all) {
    const Bytes key(options.key.begin(), options.key.end());
    const Bytes failed_in(options.failed_in.begin(), options.failed_in.end());
    std::string packed;
    for (const std::string& later : options.later_keys) Keys::pack(packed, later);
    const Bytes later_keys(packed.begin(), packed.end());
    flatbuffers::Optional<wire::MessageState> state;
    if (options.state) state = *options.state;
    tables.push_back(wire::CreateJobOptionsDirect(builder, static_cast<double>(options.replacement),
                                                  0, &key, options.id ? &*options.id : nullptr,
                                                  &failed_in, state,
                                                  packed.empty() ? nullptr : &later_keys));
  }
  std::vector<wire::Op> ops;
  for (const wire::Op* op : *batch.ops()) ops.push_back(*op);
  const Bytes names = copyOf(batch.names());
  const std::vector<std::uint32_t> lengths = copyOf(batch.lengths());
  const Bytes bodies = copyOf(batch.bodies());
  wire::FinishBatchBuffer(
      builder,
      wire::CreateBatchDirect(builder, batch.sequence(), batch.received(), batch.ping(),
                              batch.pong(), 0, &ops, &names, &lengths, &bodies, 0, 0, 0, &tables));
  return {builder.GetBufferPointer(), builder.GetBufferPointer() + builder.GetSize()};
}

inline Texts keysOfLast(const std::vector<Event>& events) {
  if (!events.back().other.empty()) return {events.back().other};
  Texts texts;
  if (events.size() < 2 || events[events.size() - 2].op.kind() != OpKind::Keys) return texts;
  Keys keys{"before the first", events[events.size() - 2].bodies.at(0)};
  for (keys.drop(1); !keys.empty(); keys.drop(1)) texts.emplace_back(keys.first);
  return texts;
}

// Throws if the broker wrote a frame that a client could not read.
inline Decoded decode(const Bytes& frame) {
  flatbuffers::Verifier verifier(frame.data(), frame.size());
  if (!wire::VerifyBatchBuffer(verifier)) throw std::logic_error("the broker wrote a bad frame");
  const wire::Batch& batch = *wire::GetBatch(frame.data());
  Decoded decoded;
  decoded.header = {.sequence = static_cast<std::uint64_t>(batch.sequence()),
                    .received = static_cast<std::uint64_t>(batch.received()),
                    .ping = static_cast<std::uint64_t>(batch.ping()),
                    .pong = static_cast<std::uint64_t>(batch.pong()),
                    .stored = static_cast<std::uint64_t>(batch.stored())};
  if (batch.welcome()) decoded.welcome = static_cast<std::uint64_t>(batch.welcome()->link());
  if (batch.goodbye()) decoded.goodbye = static_cast<Code>(batch.goodbye()->code());
  if (!batch.ops()) return decoded;

  std::vector<std::string_view> bodies;
  std::size_t offset = 0;
  for (const std::uint32_t length : copyOf(batch.lengths())) {
    bodies.push_back(textOf(batch.bodies()).substr(offset, sizeOf(length)));
    offset += sizeOf(length);
  }
  std::string_view names = textOf(batch.names());
  for (const wire::Op* op : *batch.ops()) {
    Event& event = decoded.events.emplace_back();
    event.op = *op;
    if (op->kind() == OpKind::Deliver && op->extra() > 0 &&
        op->extra() <= flatbuffers::VectorLength(batch.sent_times()))
      event.sent_at = static_cast<Millis>(batch.sent_times()->Get(op->extra() - 1));
    event.name = names.substr(0, op->name_size());
    event.other = names.substr(op->name_size(), op->other_size());
    names = names.substr(event.name.size() + event.other.size());
    for (std::size_t index = 0; index < op->count(); ++index) {
      event.bodies.emplace_back(bodies.at(op->first() + index));
    }
    if (op->kind() == OpKind::Deliver) event.keys = keysOfLast(decoded.events);
  }
  return decoded;
}

// The group sends in a GroupCopies op.
inline std::vector<Event> copiesIn(const Event& copies) {
  return decode(Bytes(copies.bodies.at(0).begin(), copies.bodies.at(0).end())).events;
}

}  // namespace headrace::test
