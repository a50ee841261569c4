#include "storage/importer.h"

#include "core/memory/span.h"

namespace headrace {
namespace {

constexpr std::uint64_t kMaxOpenBytes = std::uint64_t{32} * kMiB;
constexpr std::size_t kMaxOpenBlocks = 50'000;
constexpr std::size_t kMaxKnownErrors = 1024;

// Whether a span with these fields can take in the next message.
bool continues(const SpanRecord& span, SpanRecord next) {
  const Millis gap_ms = next.accepted_at - span.accepted_at;
  if (next.position != span.position + span.count || gap_ms < span.spread_ms || gap_ms > INT32_MAX)
    return false;
  next.id = span.id;
  next.offset = span.offset;
  next.count = span.count;
  next.bytes = span.bytes;
  next.position = span.position;
  next.accepted_at = span.accepted_at;
  next.spread_ms = span.spread_ms;
  return span.count > 0 && span.key.empty() && next == span;
}

}  // namespace

Importer::Importer(DatabaseFile& file, Database& database, std::uint64_t batch_bytes)
    : file_(file), database_(database), batch_bytes_(batch_bytes), start_(database.logEnd()) {
  begin(start_);
}

void Importer::add(const ImportedHeader& header, Millis accepted_at, std::uint32_t length,
                   ByteSpan body) {
  const auto entry =
      open_.try_emplace({std::string(header.span.channel), std::string(header.group)}).first;
  const auto& [channel, group] = entry->first;
  OpenBlock& block = entry->second;
  if (block.records.size() + kRecordBytes + body.size() > kMaxChunkBytes) endBlock(block);
  if (block.records.empty()) {
    block.id = next_id_++;
    block.origin = group.empty() ? channel : kGroupOrigin + group;
  }

  SpanRecord next = header.span;
  next.channel = channel;
  next.block = block.id;
  next.position = next_positions_[channel]++;
  next.accepted_at = accepted_at;
  next.last_error = idOfError(header.last_error);
  next.failure_error = idOfError(header.failure_error);
  SpanRecord& span = block.span;
  if (!continues(span, next)) {
    endSpan(block);
    span = next;
    span.id = next_id_++;
    span.offset = static_cast<std::uint32_t>(block.records.size());
    span.count = span.bytes = 0;
    span.key = block.key = next.key;
    span.failed_in = block.failed_in = next.failed_in;
    span.lane = block.lane = next.lane;
  }
  ++span.count;
  span.bytes += static_cast<std::uint32_t>(body.size());
  span.spread_ms = static_cast<std::uint32_t>(accepted_at - span.accepted_at);
  const RecordHeader record{length, static_cast<std::uint32_t>(accepted_at)};
  block.records.append(reinterpret_cast<const char*>(&record), kRecordBytes).append(textIn(body));
  open_bytes_ += kRecordBytes + body.size();
  ++messages;
  if (open_bytes_ > kMaxOpenBytes || open_.size() > kMaxOpenBlocks) endBlocks();
  commitIfLarge();
}

void Importer::add(KeyRecord key) {
  key.id = next_id_++;
  write(key);
  ++keys;
  commitIfLarge();
}

void Importer::add(MembershipRecord membership) {
  membership.id = next_id_++;
  write(membership);
  ++memberships;
  commitIfLarge();
}

void Importer::add(GateRecord gate) {
  gate.id = next_id_++;
  write(gate);
  commitIfLarge();
}

CommitRecord Importer::finish(CommitRecord clock) {
  endBlocks();
  const CommitRecord record{2, start_, next_id_, clock.time, clock.wall_time};
  write(record);
  commit({});
  return record;
}

StoredId Importer::idOfError(std::string_view text) {
  if (text.empty()) return 0;
  if (const auto known = errors_.find(text); known != errors_.end()) return known->second;
  if (errors_.size() >= kMaxKnownErrors) errors_.clear();
  write(ErrorRecord{next_id_, text});
  return errors_[std::string(text)] = next_id_++;
}

void Importer::endSpan(OpenBlock& block) {
  if (block.span.count > 0) write(block.span);
  block.span.count = 0;
}

void Importer::endBlock(OpenBlock& block) {
  if (block.records.empty()) return;
  endSpan(block);
  const std::string& records = sealed_.emplace_back(std::exchange(block.records, {}));
  write(BlockRecord{block.id, static_cast<std::uint32_t>(records.size())});
  seal(block.id, block.origin, bytesIn(records));
  open_bytes_ -= records.size();
  sealed_bytes_ += records.size();
}

void Importer::endBlocks() {
  for (auto& entry : open_) {
    endBlock(entry.second);
    commitIfLarge();
  }
  open_.clear();
}

void Importer::commitIfLarge() {
  if (sealed_bytes_ + end() - database_.logEnd() >= batch_bytes_) commit({});
}

void Importer::submit(Changes changes) {
  const CommitResult result = database_.commit(changes, 0);
  if (!result.is_stored) {
    const bool is_full = result.state == DiskState::Full;
    throw StorageError(is_full ? StorageError::Kind::Full : StorageError::Kind::Unusable,
                       database_.cause());
  }
  if (file_.needsCheckpoint()) file_.checkpoint();
  sealed_.clear();
  sealed_bytes_ = 0;
  begin(database_.logEnd());
}

}  // namespace headrace
