#include "storage/log_salvage.h"

#include <algorithm>
#include <set>
#include <tuple>

#include "core/model/stored_keys.h"
#include "storage/block_rows.h"

namespace headrace {
namespace {

// A damaged size may be anything.
constexpr std::uint32_t kPlausibleBlockBytes = 257 * kMiB;

// The latest record of each entry.
struct LogState {
  void apply(const SpanRecord& span) { spans[span.id] = span; }
  void apply(const BlockRecord& block) { blocks[block.id].clear(); }
  void apply(const PieceRecord& piece) { blocks[piece.id].push_back(piece); }
  void apply(const KeyRecord& key) { keys[key.id] = key; }
  void apply(const KeyPageRecord& page) { key_pages[page.id] = page; }
  void apply(const MembershipRecord& membership) { memberships[membership.id] = membership; }
  void apply(const GateRecord& gate) { gates[gate.id] = gate; }
  void apply(const ErrorRecord& error) { errors[error.id] = error.text; }
  void apply(const CommitRecord& /*commit*/) {}
  void apply(const RemovalRecord& removal) {
    spans.erase(removal.id);
    blocks.erase(removal.id);
    keys.erase(removal.id);
    key_pages.erase(removal.id);
    memberships.erase(removal.id);
    gates.erase(removal.id);
  }

  std::string_view errorWith(StoredId id) const {
    const auto found = errors.find(id);
    return id == 0 ? std::string_view() : found == errors.end() ? kErrorNotKept : found->second;
  }

  std::map<StoredId, SpanRecord> spans;
  // With the pieces of those that are not sealed.
  std::map<StoredId, std::vector<PieceRecord>> blocks;
  std::map<StoredId, KeyRecord> keys;
  std::map<StoredId, KeyPageRecord> key_pages;
  std::map<StoredId, MembershipRecord> memberships;
  std::map<StoredId, GateRecord> gates;
  std::map<StoredId, std::string_view> errors;
};

// What can be read of a block.
struct FoundBlock {
  RecordHeader headerAt(std::uint32_t offset) const {
    RecordHeader header{};
    std::memcpy(&header, data.data() + offset, kRecordBytes);
    return header;
  }
  std::string_view group() const {
    return origin.starts_with(kGroupOrigin) ? std::string_view(origin).substr(1) : "";
  }

  StoredId id = 0;
  std::string origin;
  std::vector<std::uint8_t> data;
  // The offsets of its intact records.
  std::vector<std::uint32_t> intact;
};

std::uint32_t endOf(const SpanRecord& span) {
  return span.offset + storedBytes({span.count, span.bytes});
}

class LogSalvage {
 public:
  LogSalvage(DamagedDatabase& database, const FoundLog& log, Importer& importer,
             SalvageReport& report)
      : database_(database), log_(log), importer_(importer), report_(report) {
    withoutDamage([&] { reader_.emplace(database.connection()); });
  }

  void run() {
    replay();
    for (const auto& entry : state_.spans) spans_.push_back(entry.second);
    if (!report_.has_every_row || report_.missing_commits > 0) addUnaccounted();
    std::sort(spans_.begin(), spans_.end(), [](const SpanRecord& a, const SpanRecord& b) {
      return std::tie(a.channel, a.position, a.block, a.offset) <
             std::tie(b.channel, b.position, b.block, b.offset);
    });
    for (const SpanRecord& span : spans_) copy(span);
    report_.bad_rows = bad_blocks_.size();
    for (const auto& entry : state_.keys) importer_.add(entry.second);
    for (const auto& entry : state_.key_pages) copyWindows(entry.second);
    for (const auto& entry : state_.memberships) importer_.add(entry.second);
    for (const auto& entry : state_.gates) importer_.add(entry.second);
  }

 private:
  void replay() {
    // Otherwise the rows after the last commit are those of one that was cut short.
    const bool has_lost_end =
        !log_.last_commit || report_.missing_commits > 0 || log_.last_bad_position >= log_.end;
    std::uint64_t expected = log_.last_commit ? log_.last_commit->keep_from : 0;
    std::uint64_t gaps = has_lost_end ? 1 : 0;
    std::vector<Record> records;
    std::vector<std::uint32_t> sizes;
    for (auto row = log_.rows.lower_bound(expected);
         row != log_.rows.end() && (has_lost_end || row->first < log_.end); ++row) {
      if (row->first != expected) ++gaps;
      expected = row->first + row->second.size();
      readRow(row->second, records, sizes);
      for (const Record& record : records)
        std::visit([this](const auto& own) { state_.apply(own); }, record);
    }
    report_.bad_progress_rows = gaps;
    report_.has_every_row = gaps == 0;
  }

  const FoundBlock& blockWith(StoredId id) {
    if (block_.id == id) return block_;
    block_ = {id, {}, {}, {}};
    if (!readRowOfBlock()) joinPieces();
    return block_;
  }

  bool readRowOfBlock() {
    std::optional<std::uint32_t> size;
    if (reader_) withoutDamage([&] { size = reader_->sizeOfBlock(block_.id); });
    if (!size || *size > kPlausibleBlockBytes) return false;
    block_.data.resize(*size);
    BlockRead read{block_.id, block_.data};
    reader_->read(read);
    if (read.outcome == ReadOutcome::Failed)
      throw StorageError(StorageError::Kind::Unusable, read.problem);
    block_.origin = read.origin;
    block_.intact = read.intact;
    if (read.outcome == ReadOutcome::Intact) noteIntact(0, block_.data);
    return !block_.intact.empty();
  }

  void joinPieces() {
    const auto found = state_.blocks.find(block_.id);
    if (found == state_.blocks.end()) return;
    for (const PieceRecord& piece : found->second) {
      block_.origin = piece.origin;
      block_.data.resize(piece.offset);
      block_.data.insert(block_.data.end(), piece.data.begin(), piece.data.end());
      noteIntact(piece.offset, bytesIn(piece.data));
    }
  }

  void noteIntact(std::uint32_t start, ByteSpan records) {
    forEachRecord(records,
                  [&](std::uint32_t offset, ByteSpan) { block_.intact.push_back(start + offset); });
  }

  // A message that no span covers was either finished, or described by a row that is lost.
  void addUnaccounted() {
    database_.scan("SELECT id FROM blocks WHERE id >= ?", [&](sqlite::Statement& row) {
      state_.blocks.try_emplace(row.number(0));
      return true;
    });
    std::map<StoredId, std::vector<SpanRecord>> known;
    for (const SpanRecord& span : spans_) known[span.block].push_back(span);
    // From the last to the first, so that each goes just before the next that is known.
    for (auto entry = state_.blocks.rbegin(); entry != state_.blocks.rend(); ++entry) {
      const FoundBlock& block = blockWith(entry->first);
      for (const std::string_view channel : channelsOf(block))
        addUnaccounted(block, channel, known[block.id]);
    }
  }

  std::set<std::string_view> channelsOf(const FoundBlock& block) {
    if (block.origin.empty()) return {};
    if (block.group().empty()) return {*names_.insert(block.origin).first};
    std::set<std::string_view> members;
    for (const auto& entry : state_.memberships) {
      if (entry.second.group == block.group()) members.insert(entry.second.channel);
    }
    return members;
  }

  void addUnaccounted(const FoundBlock& block, std::string_view channel,
                      const std::vector<SpanRecord>& known) {
    std::uint64_t& position = next_known_.try_emplace(channel, UINT64_MAX).first->second;
    for (auto offset = block.intact.rbegin(); offset != block.intact.rend(); ++offset) {
      const auto cover = std::find_if(known.begin(), known.end(), [&](const SpanRecord& span) {
        return span.offset <= *offset && *offset < endOf(span) &&
               (block.group().empty() || span.channel == channel || span.failed_in == channel);
      });
      if (cover != known.end()) {
        if (cover->channel == channel) position = std::min(position, cover->position);
        continue;
      }
      const std::uint32_t bytes = sizeOf(block.headerAt(*offset).length);
      SpanRecord* next = spans_.empty() ? nullptr : &spans_.back();
      if (!next || next->id != 0 || next->block != block.id || next->channel != channel ||
          next->offset != *offset + kRecordBytes + bytes) {
        next = &spans_.emplace_back(
            SpanRecord{.block = block.id,
                       .position = position,
                       .accepted_at = log_.last_commit.value_or(CommitRecord{}).time,
                       .channel = channel});
      }
      next->offset = *offset;
      ++next->count;
      next->bytes += bytes;
      ++report_.repeatable_messages;
    }
  }

  void copyWindows(const KeyPageRecord& page) {
    forEachStoredKey(page, [&](std::uint32_t /*number*/, const StoredKey& key) {
      if (key.window_end != 0) importer_.add(KeyRecord{0, page.channel, key.text, key.window_end});
    });
  }

  // By the offsets of their messages. A page that is lost or out of date leaves some without.
  std::map<std::uint32_t, std::string_view> keysOf(const SpanRecord& span) const {
    std::map<std::uint32_t, std::string_view> keys;
    const auto page = state_.key_pages.find(span.key_page);
    if (page == state_.key_pages.end()) return keys;
    std::uint32_t offset = span.offset;
    forEachStoredKey(page->second, [&](std::uint32_t number, const StoredKey& key) {
      if (number != span.first_key + keys.size() || keys.size() == span.count) return;
      keys[offset] = key.text;
      offset += kRecordBytes + sizeOf(key.header.length);
    });
    return keys;
  }

  void copy(const SpanRecord& span) {
    const FoundBlock& block = blockWith(span.block);
    ImportedHeader header{span, block.group(), state_.errorWith(span.last_error),
                          state_.errorWith(span.failure_error)};
    // With messages missing, the numbers that a holder knows them by would be wrong.
    header.span.holder = {};
    header.span.delivery = header.span.subscription = 0;
    header.span.key_page = header.span.first_key = 0;
    std::map<std::uint32_t, std::string_view> keys = keysOf(span);
    // A record that is out of date may cover what a later one covers too.
    if (std::tie(copied_.channel, copied_.block) != std::tie(span.channel, span.block) ||
        span.id == 0 || span.position >= copied_.position + copied_.count) {
      copied_ = {};
    }
    auto at = std::lower_bound(block.intact.begin(), block.intact.end(), span.offset);
    const bool has_times = span.spread_ms > 0 && at != block.intact.end() && *at == span.offset;
    const std::uint32_t first_stamp = has_times ? block.headerAt(*at).stamp : 0;
    std::uint32_t found = 0;
    for (; at != block.intact.end() && *at < endOf(span) && found < span.count; ++at, ++found) {
      if (*at >= copied_.offset && *at < endOf(copied_)) continue;
      const RecordHeader record = block.headerAt(*at);
      const Millis accepted_at =
          span.accepted_at + (has_times ? record.stamp - first_stamp : span.spread_ms);
      // The importer stamps it with that time.
      if (span.stamp_origin != 0) {
        header.span.stamp_origin =
            span.stamp_origin + record.stamp - static_cast<std::uint32_t>(accepted_at);
      }
      if (span.key_page != 0) header.span.key = keys[*at];
      if (header.span.key.empty()) header.span.replacement = Replacement::None;
      importer_.add(header, accepted_at, record.length,
                    ByteSpan(block.data).subspan(*at + kRecordBytes, sizeOf(record.length)));
    }
    if (span.id != 0 && endOf(span) > endOf(copied_)) copied_ = span;
    if (found == span.count) return;
    bad_blocks_.insert(span.block);
    report_.ids_in_bad_rows += span.count - found;
  }

  DamagedDatabase& database_;
  const FoundLog& log_;
  Importer& importer_;
  SalvageReport& report_;
  std::optional<BlockReader> reader_;
  LogState state_;
  // Those that were not accounted for have no id.
  std::vector<SpanRecord> spans_;
  std::set<std::string> names_;
  std::map<std::string_view, std::uint64_t> next_known_;
  FoundBlock block_;
  SpanRecord copied_;
  std::set<StoredId> bad_blocks_;
};

}  // namespace

FoundLog::FoundLog(DamagedDatabase& database) {
  database.scan("SELECT id, checksum, data FROM log WHERE id >= ?", [&](sqlite::Statement& row) {
    const bool is_intact = row.number(1) == checksumOf(row.blob(2), row.number(0));
    if (is_intact) rows[row.number(0)] = textIn(row.blob(2));
    if (!is_intact) last_bad_position = std::max(last_bad_position, row.number(0));
    return is_intact;
  });
  std::vector<Record> records;
  std::vector<std::uint32_t> sizes;
  for (auto row = rows.rbegin(); row != rows.rend() && !last_commit; ++row) {
    readRow(row->second, records, sizes);
    if (records.empty() || !std::holds_alternative<CommitRecord>(records.back())) continue;
    last_commit = std::get<CommitRecord>(records.back());
    end = row->first + row->second.size();
  }
}

void salvageLog(DamagedDatabase& database, const FoundLog& log, Importer& importer,
                SalvageReport& report) {
  LogSalvage(database, log, importer, report).run();
}

}  // namespace headrace
