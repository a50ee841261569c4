#include "storage/records.h"

#include <algorithm>
#include <cstring>
#include <optional>
#include <string_view>

#include "storage/storage_error.h"

namespace headrace {
namespace {

using flatbuffers::FlatBufferBuilder;
using flatbuffers::Offset;

constexpr const char* kMalformedRecord = "a record is malformed";

Offset<flatbuffers::String> textOf(FlatBufferBuilder& builder, std::string_view text) {
  return text.empty() ? 0 : builder.CreateString(text.data(), text.size());
}

std::string_view viewOf(const flatbuffers::String* text) {
  return text ? std::string_view(text->c_str(), text->size()) : std::string_view();
}

ByteSpan finishRecord(FlatBufferBuilder& builder, Offset<stored::Record> record) {
  builder.FinishSizePrefixed(record);
  return {builder.GetBufferPointer(), builder.GetSize()};
}

ByteSpan finishRun(FlatBufferBuilder& builder, const StoredRun& run,
                   Offset<flatbuffers::Vector<std::uint32_t>> lengths,
                   Offset<flatbuffers::Vector<std::uint8_t>> bodies) {
  Offset<stored::Failure> failure;
  if (const Failure* of = run.failure) {
    const auto channel = textOf(builder, of->channel);
    const auto error = textOf(builder, of->error);
    failure =
        stored::CreateFailure(builder, channel, of->in_group_queue,
                              static_cast<std::uint8_t>(of->reason), error, of->deliveries, of->at);
  }
  const auto channel = textOf(builder, run.channel);
  const auto group = textOf(builder, run.group);
  const auto key = textOf(builder, run.key);
  return finishRecord(builder, stored::CreateRecord(builder, stored::Kind::Run, run.first, channel,
                                                    group, key, run.accepted_at, run.ttl_ms,
                                                    run.scheduled, 0, failure, lengths, bodies));
}

Messages messagesOf(const stored::Record& record) {
  requireIntact(record.lengths() && record.bodies(), kMalformedRecord);
  const Messages messages{{record.lengths()->data(), record.lengths()->size()},
                          {record.bodies()->data(), record.bodies()->size()}};
  std::uint64_t bytes = 0;
  for (const std::uint32_t length : messages.lengths) bytes += sizeOf(length);
  requireIntact(bytes == messages.bodies.size(), kMalformedRecord);
  return messages;
}

void visitRun(const stored::Record& record, std::uint32_t offset, const RowProgress& progress,
              StoreVisitor& visitor) {
  Messages rest = messagesOf(record);
  requireIntact(rest.count() <= progress.count() - offset, kMalformedRecord);
  std::optional<Failure> failure;
  if (const stored::Failure* of = record.failure()) {
    failure = {flatbuffers::GetString(of->channel()),
               of->in_group_queue(),
               static_cast<FailureReason>(of->reason()),
               flatbuffers::GetString(of->error()),
               of->deliveries(),
               of->at()};
  }
  StoredRun run{record.id(),
                viewOf(record.channel()),
                viewOf(record.group()),
                viewOf(record.key()),
                failure ? &*failure : nullptr,
                record.at(),
                record.ttl_ms(),
                record.scheduled()};
  while (!rest.empty()) {
    const std::uint32_t count = progress.endOfRange(offset, offset + rest.count()) - offset;
    const Messages alike = rest.take(rest.measure(count, UINT64_MAX));
    if (const Attempts* own = progress.at(offset)) visitor.visit(run, alike, *own);
    offset += count;
    run.first += count;
  }
}

void visitRecord(const stored::Record& record, std::uint32_t offset, const RowProgress& progress,
                 StoreVisitor& visitor) {
  if (record.kind() == stored::Kind::Run) return visitRun(record, offset, progress, visitor);
  if (!progress.at(offset)) return;
  const std::string_view channel = viewOf(record.channel());
  if (record.kind() == stored::Kind::Key)
    return visitor.visit(StoredKey{record.id(), channel, viewOf(record.key()), record.at()});
  requireIntact(record.kind() == stored::Kind::Membership, kMalformedRecord);
  visitor.visit(StoredMembership{record.id(), viewOf(record.group()), channel, record.at(),
                                 record.capacity()});
}

class Compactor final : public StoreVisitor {
 public:
  void visit(const StoredRun& run, const Messages& messages,
             const Attempts& /*progress*/) override {
    keep(encodeRecord(builder_, run, messages));
  }
  void visit(const StoredKey& key) override { keep(encodeRecord(builder_, key)); }
  void visit(const StoredMembership& membership) override {
    keep(encodeRecord(builder_, membership));
  }

  std::vector<std::uint8_t> records;

 private:
  void keep(ByteSpan record) { records.insert(records.end(), record.begin(), record.end()); }

  FlatBufferBuilder builder_;
};

}  // namespace

ByteSpan encodeRecord(FlatBufferBuilder& builder, const StoredRun& run, const Span& messages) {
  builder.Clear();
  std::uint8_t* body = nullptr;
  const auto bodies = builder.CreateUninitializedVector(messages.bytes, &body);
  RecordCursor cursor(messages);
  for (std::uint32_t index = 0; index < messages.count; ++index, cursor.advance()) {
    body = std::copy_n(cursor.body(), sizeOf(cursor.header().length), body);
  }
  std::uint32_t* length = nullptr;
  const auto lengths = builder.CreateUninitializedVector(messages.count, &length);
  cursor = RecordCursor(messages);
  for (std::uint32_t index = 0; index < messages.count; ++index, cursor.advance())
    length[index] = cursor.header().length;
  return finishRun(builder, run, lengths, bodies);
}

ByteSpan encodeRecord(FlatBufferBuilder& builder, const StoredRun& run, const Messages& messages) {
  builder.Clear();
  const auto bodies = builder.CreateVector(messages.bodies.data(), messages.bodies.size());
  return finishRun(builder, run,
                   builder.CreateVector(messages.lengths.data(), messages.lengths.size()), bodies);
}

ByteSpan encodeRecord(FlatBufferBuilder& builder, const StoredKey& key) {
  builder.Clear();
  const auto channel = textOf(builder, key.channel);
  const auto text = textOf(builder, key.key);
  return finishRecord(builder, stored::CreateRecord(builder, stored::Kind::Key, key.id, channel, 0,
                                                    text, key.expires_at));
}

ByteSpan encodeRecord(FlatBufferBuilder& builder, const StoredMembership& membership) {
  builder.Clear();
  const auto channel = textOf(builder, membership.channel);
  const auto group = textOf(builder, membership.group);
  return finishRecord(builder, stored::CreateRecord(
                                   builder, stored::Kind::Membership, membership.id, channel, group,
                                   0, membership.expires_at, 0, false, membership.capacity));
}

void visitRow(StoredId first, ByteSpan records, const RowProgress& progress,
              StoreVisitor& visitor) {
  // SQLite does not align a blob. Every record's size is a multiple of 8.
  std::vector<std::uint8_t> aligned;
  if (reinterpret_cast<std::uintptr_t>(records.data()) % alignof(std::uint64_t) != 0) {
    aligned.assign(records.begin(), records.end());
    records = aligned;
  }
  while (!records.empty()) {
    requireIntact(records.size() >= sizeof(std::uint32_t), kMalformedRecord);
    const std::size_t size = sizeof(std::uint32_t) + flatbuffers::GetPrefixedSize(records.data());
    requireIntact(size <= records.size() && size % alignof(std::uint64_t) == 0, kMalformedRecord);
    flatbuffers::Verifier verifier(records.data(), size);
    requireIntact(verifier.VerifySizePrefixedBuffer<stored::Record>(nullptr), kMalformedRecord);
    const auto& record = *flatbuffers::GetSizePrefixedRoot<stored::Record>(records.data());
    requireIntact(record.id() - first < progress.count(), kMalformedRecord);
    visitRecord(record, static_cast<std::uint32_t>(record.id() - first), progress, visitor);
    records = records.subspan(size);
  }
}

std::vector<std::uint8_t> compactRow(StoredId first, ByteSpan records,
                                     const RowProgress& progress) {
  Compactor compactor;
  visitRow(first, records, progress, compactor);
  return std::move(compactor.records);
}

}  // namespace headrace
