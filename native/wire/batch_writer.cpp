#include "wire/batch_writer.h"

#include <algorithm>
#include <cmath>

#include "wire/batch_reader.h"

namespace headrace {
namespace {

constexpr std::size_t kHeaderBytes = 192;
// A writer that once held a huge batch does not keep its memory.
constexpr std::size_t kMaxRetainedBytes = std::size_t{512} * kKiB;

Frame seal(flatbuffers::FlatBufferBuilder& builder, wire::BatchBuilder& batch) {
  wire::FinishBatchBuffer(builder, batch.Finish());
  return std::make_shared<const flatbuffers::DetachedBuffer>(builder.Release());
}

template <typename T>
flatbuffers::Offset<flatbuffers::Vector<T>> column(flatbuffers::FlatBufferBuilder& builder,
                                                   const std::vector<T>& values) {
  return values.empty() ? 0 : builder.CreateVector(values);
}

}  // namespace

void BatchWriter::add(const OpFields& fields, const Messages& messages) {
  addOp(fields, lengths_.size(), messages.count());
  lengths_.insert(lengths_.end(), messages.lengths.begin(), messages.lengths.end());
  bodies_.insert(bodies_.end(), messages.bodies.begin(), messages.bodies.end());
}

void BatchWriter::add(const OpFields& fields, std::string_view body) {
  const auto length = static_cast<std::uint32_t>(body.size());
  add(fields, Messages{{&length, 1}, {reinterpret_cast<const std::uint8_t*>(body.data()), length}});
}

void BatchWriter::add(const OpFields& fields, const Span& span) {
  addOp(fields, span.chunk->group ? writeShared(span) : write(span), span.count);
}

std::uint32_t BatchWriter::addSentTime(Millis sent_at) {
  const auto time = static_cast<double>(sent_at);
  if (sent_times_.empty() || sent_times_.back() != time) sent_times_.push_back(time);
  return static_cast<std::uint32_t>(sent_times_.size());
}

std::size_t BatchWriter::size() const {
  return ops_.size() * sizeof(wire::Op) + names_.size() + lengths_.size() * sizeof(std::uint32_t) +
         bodies_.size() + sent_times_.size() * sizeof(double);
}

Frame BatchWriter::finish(const BatchHeader& header) {
  const std::size_t content_bytes = size();
  flatbuffers::FlatBufferBuilder builder(content_bytes + kHeaderBytes);
  const auto bodies = column(builder, bodies_);
  const auto lengths = column(builder, lengths_);
  const auto names = column(builder, names_);
  const auto sent_times = column(builder, sent_times_);
  const auto ops = ops_.empty() ? 0 : builder.CreateVectorOfStructs(ops_);
  wire::BatchBuilder batch(builder);
  batch.add_sequence(static_cast<double>(header.sequence));
  batch.add_received(static_cast<double>(header.received));
  batch.add_ping(static_cast<double>(header.ping));
  batch.add_pong(static_cast<double>(header.pong));
  batch.add_clock_ms(static_cast<double>(header.clock_ms));
  batch.add_stored(static_cast<double>(header.stored));
  batch.add_ops(ops);
  batch.add_names(names);
  batch.add_lengths(lengths);
  batch.add_bodies(bodies);
  batch.add_sent_times(sent_times);

  if (content_bytes > kMaxRetainedBytes) *this = {};
  ops_.clear();
  names_.clear();
  lengths_.clear();
  bodies_.clear();
  sent_times_.clear();
  shared_.clear();
  return seal(builder, batch);
}

void BatchWriter::addOp(const OpFields& fields, std::size_t first, std::uint32_t count) {
  names_.insert(names_.end(), fields.name.begin(), fields.name.end());
  names_.insert(names_.end(), fields.other.begin(), fields.other.end());
  ops_.emplace_back(fields.kind, fields.mode, static_cast<std::uint8_t>(fields.name.size()),
                    static_cast<std::uint8_t>(fields.other.size()), fields.id,
                    static_cast<std::uint32_t>(first), count, fields.amount, fields.extra,
                    static_cast<double>(fields.number),
                    fields.ms == kNever ? INFINITY : static_cast<double>(fields.ms));
}

std::uint32_t BatchWriter::writeShared(const Span& span) {
  const std::pair key{span.chunk->serial, span.offset};
  const std::uint32_t end_offset = span.offset + storedBytes(whole(span));
  auto earlier = shared_.upper_bound(key);
  if (earlier != shared_.begin() && (--earlier)->first.first == key.first &&
      earlier->second.end_offset >= end_offset) {
    std::uint32_t first = earlier->second.first;
    for (std::uint32_t offset = earlier->first.second; offset < span.offset; ++first) {
      offset += kRecordBytes + sizeOf(lengths_[first]);
    }
    return first;
  }
  const std::uint32_t first = write(span);
  shared_[key] = {end_offset, first};
  return first;
}

std::uint32_t BatchWriter::write(const Span& span) {
  const std::size_t first = lengths_.size();
  lengths_.resize(first + span.count);
  bodies_.resize(bodies_.size() + span.bytes);
  std::uint8_t* target = bodies_.data() + bodies_.size() - span.bytes;
  RecordCursor cursor(span);
  for (std::uint32_t& length : std::span(lengths_).subspan(first)) {
    length = cursor.header().length;
    target = std::copy_n(cursor.body(), sizeOf(length), target);
    cursor.advance();
  }
  return static_cast<std::uint32_t>(first);
}

Frame welcomeFrame(const Config& config, bool clustered, std::uint64_t link, Millis clock_ms) {
  flatbuffers::FlatBufferBuilder builder(kHeaderBytes);
  const auto welcome = wire::CreateWelcome(builder, kProtocolVersion, static_cast<double>(link),
                                           config.max_message_bytes, config.max_outbox_bytes,
                                           static_cast<std::uint32_t>(config.grace_ms),
                                           static_cast<std::uint32_t>(config.silence_ms), clustered,
                                           kProtocolRevision, config.reclaim_ms > 0);
  wire::BatchBuilder batch(builder);
  batch.add_clock_ms(static_cast<double>(clock_ms));
  batch.add_welcome(welcome);
  return seal(builder, batch);
}

Frame goodbyeFrame(const Refusal& reason) {
  flatbuffers::FlatBufferBuilder builder(2 * kHeaderBytes);
  const auto goodbye =
      wire::CreateGoodbyeDirect(builder, static_cast<wire::Code>(reason.code()), reason.what());
  wire::BatchBuilder batch(builder);
  batch.add_goodbye(goodbye);
  return seal(builder, batch);
}

}  // namespace headrace
