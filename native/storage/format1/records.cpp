#include "storage/format1/records.h"

#include <string_view>

#include "format1_generated.h"
#include "storage/storage_error.h"

namespace headrace::format1 {
namespace {

constexpr const char* kMalformedRecord = "a record is malformed";

std::string_view textOf(const flatbuffers::String* text) {
  return text ? std::string_view(text->c_str(), text->size()) : std::string_view();
}

ImportedHeader headerOf(const stored::Record& record) {
  ImportedHeader header{.span = {.channel = textOf(record.channel()),
                                 .key = textOf(record.key()),
                                 .ttl_ms = record.ttl_ms(),
                                 .scheduled = record.scheduled()},
                        .group = textOf(record.group())};
  if (const stored::Failure* failure = record.failure()) {
    header.span.failed_in = textOf(failure->channel());
    header.span.failed_in_group_queue = failure->in_group_queue();
    header.span.failure_reason = static_cast<FailureReason>(failure->reason());
    header.span.failure_deliveries = failure->deliveries();
    header.span.failed_at = failure->at();
    header.failure_error = textOf(failure->error());
  }
  return header;
}

void importRun(const stored::Record& record, std::uint32_t offset, const RowProgress& progress,
               Importer* importer) {
  requireIntact(
      record.lengths() && record.bodies() && record.lengths()->size() <= progress.count() - offset,
      kMalformedRecord);
  ImportedHeader header = headerOf(record);
  ByteSpan bodies(record.bodies()->data(), record.bodies()->size());
  for (const std::uint32_t length : *record.lengths()) {
    requireIntact(sizeOf(length) <= bodies.size(), kMalformedRecord);
    const ByteSpan body = bodies.first(sizeOf(length));
    bodies = bodies.subspan(body.size());
    const Attempts* attempts = progress.at(offset++);
    if (!attempts || !importer) continue;
    header.span.deliveries = attempts->deliveries;
    header.span.in_flight = attempts->in_flight;
    header.span.maybe_poison = attempts->maybe_poison;
    header.span.retry_at = attempts->due_at;
    header.last_error = attempts->last_error;
    importer->add(header, record.at(), length, body);
  }
  requireIntact(bodies.empty(), kMalformedRecord);
}

void importRecord(const stored::Record& record, std::uint32_t offset, const RowProgress& progress,
                  Importer* importer) {
  if (record.kind() == stored::Kind::Run) return importRun(record, offset, progress, importer);
  requireIntact(record.kind() <= stored::Kind::Membership, kMalformedRecord);
  if (!progress.at(offset) || !importer) return;
  const std::string_view channel = textOf(record.channel());
  if (record.kind() == stored::Kind::Key)
    return importer->add(KeyRecord{0, channel, textOf(record.key()), record.at()});
  importer->add(
      MembershipRecord{0, textOf(record.group()), channel, record.at(), record.capacity()});
}

}  // namespace

std::optional<Summary> summaryOf(sqlite::Connection& connection) {
  sqlite::Statement row(connection,
                        "SELECT last_commit, next_id, rows_checksum, checksum FROM summary");
  if (!row.step()) return std::nullopt;
  const Summary summary{row.number(0), row.number(2)};
  const ByteSpan bytes(reinterpret_cast<const std::uint8_t*>(&summary.rows_checksum),
                       sizeof summary.rows_checksum);
  if (sipHashOf(bytes, summary.last_commit, row.number(1)) != row.number(3)) return std::nullopt;
  return summary;
}

void importRow(StoredId first, ByteSpan records, const RowProgress& progress, Importer* importer) {
  while (!records.empty()) {
    requireIntact(records.size() >= sizeof(std::uint32_t), kMalformedRecord);
    const std::size_t size = sizeof(std::uint32_t) + flatbuffers::GetPrefixedSize(records.data());
    requireIntact(size <= records.size() && size % alignof(std::uint64_t) == 0, kMalformedRecord);
    flatbuffers::Verifier verifier(records.data(), size);
    requireIntact(verifier.VerifySizePrefixedBuffer<stored::Record>(nullptr), kMalformedRecord);
    const auto& record = *flatbuffers::GetSizePrefixedRoot<stored::Record>(records.data());
    requireIntact(record.id() - first < progress.count(), kMalformedRecord);
    importRecord(record, static_cast<std::uint32_t>(record.id() - first), progress, importer);
    records = records.subspan(size);
  }
}

}  // namespace headrace::format1
