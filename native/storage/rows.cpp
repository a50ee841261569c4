#include "storage/rows.h"

#include <algorithm>
#include <iterator>
#include <utility>

#include "storage/storage_error.h"

namespace headrace {
namespace {

constexpr std::size_t kRowBytes = std::size_t{64} * 1024;
// A written row that is smaller than this takes more records, since its page is written anyway. So
// messages that come one at a time do not get a row each.
constexpr std::size_t kSmallRowBytes = 3000;
constexpr std::size_t kCompactionSliceBytes = std::size_t{4} * 1024 * 1024;

}  // namespace

Rows::Rows(sqlite::Connection& connection)
    : connection_(connection),
      put_summary_(connection, "REPLACE INTO summary VALUES (1, ?, ?, ?, ?)"),
      put_records_(connection, "REPLACE INTO records VALUES (?, ?, ?, ?)"),
      put_progress_(connection, "REPLACE INTO progress VALUES (?, ?, ?)"),
      delete_records_(connection, "DELETE FROM records WHERE id = ?"),
      delete_progress_(connection, "DELETE FROM progress WHERE id = ?"),
      get_records_(connection, "SELECT data FROM records WHERE id = ?") {}

void Rows::load(StoreVisitor& visitor, const std::function<void(std::size_t bytes)>& on_row) {
  sqlite::Statement head(
      connection_,
      "SELECT last_commit, next_id, rows_checksum, checksum FROM summary WHERE id = 1");
  requireIntact(head.step(), "the summary is missing");
  summary_ = {head.number(0), head.number(1), head.number(2)};
  requireIntact(summary_.checksum() == head.number(3), "the summary fails its checksum");
  next_id_ = summary_.next_id;

  std::uint64_t sum = 0;
  sqlite::Statement all(
      connection_,
      "SELECT id, count, records.checksum, records.data, progress.checksum, progress.data "
      "FROM records LEFT JOIN progress USING (id) ORDER BY id");
  for (StoredId end = 0; all.step();) {
    const StoredId id = all.number(0);
    const auto count = static_cast<std::uint32_t>(all.number(1));
    const ByteSpan records = all.blob(3);
    Row& row = rows_.emplace_hint(rows_.end(), id, Row{})->second;
    row.bytes = records.size();
    row.records_checksum = all.number(2);
    requireIntact(id >= end && row.records_checksum == recordsChecksum(id, count, records),
                  "a row of messages fails its checksum");
    row.progress.grow(count);
    if (!all.isNull(4)) {
      row.progress_checksum = all.number(4);
      requireIntact(row.progress_checksum == progressChecksum(id, all.blob(5)),
                    "a row of progress fails its checksum");
      row.progress.decode(all.blob(5));
      noteMaybeSparse(id, row);
    }
    visitRow(id, records, row.progress, visitor);
    sum += row.records_checksum + row.progress_checksum;
    end = id + count;
    on_row(records.size());
  }
  requireIntact(sum == summary_.rows_checksum, "rows are missing or out of date");
}

void Rows::fold(const Changes& changes) {
  ByteSpan records = changes.records;
  for (const Changes::Addition& addition : changes.additions) {
    add(addition, records.first(addition.bytes));
    records = records.subspan(addition.bytes);
  }
  for (const Changes::Update& update : changes.updates) apply(update);
}

void Rows::add(const Changes::Addition& addition, ByteSpan record) {
  if (open_row_ != 0) {
    Row& open = rows_.at(open_row_);
    if (open.bytes + record.size() > (open.records_changed ? kRowBytes : kSmallRowBytes)) {
      if (!open.records_changed) std::vector<std::uint8_t>().swap(open.records);
      open_row_ = 0;
    }
  }
  if (open_row_ == 0) open_row_ = addition.first;
  Row& row = rows_[open_row_];
  row.records.insert(row.records.end(), record.begin(), record.end());
  row.bytes = row.records.size();
  row.progress.grow(addition.count);
  row.records_changed = true;
  unwritten_.insert(unwritten_.end(), open_row_);
  next_id_ = addition.first + addition.count;
}

void Rows::apply(const Changes::Update& update) {
  const StoredId end = update.first + update.count;
  auto entry = std::prev(rows_.upper_bound(update.first));
  for (StoredId id = update.first; id < end; ++entry) {
    Row& row = entry->second;
    const auto offset = static_cast<std::uint32_t>(id - entry->first);
    const auto count =
        static_cast<std::uint32_t>(std::min<StoredId>(end - id, row.progress.count() - offset));
    if (update.progress) {
      row.progress.update(offset, count, *update.progress);
    } else {
      row.progress.remove(offset, count);
    }
    row.has_unwritten_move = row.has_unwritten_move || update.may_be_move;
    if (!std::exchange(row.progress_changed, true)) unwritten_.insert(entry->first);
    id += count;
  }
}

void Rows::noteMaybeSparse(StoredId id, Row& row) {
  if (row.progress.live() == row.progress.count() || std::exchange(row.is_maybe_sparse, true))
    return;
  maybe_sparse_.push_back(id);
}

std::vector<StoredId> Rows::finished() const {
  // A move whose target has been purged has nothing left to lose.
  const bool has_unwritten_records =
      std::any_of(unwritten_.begin(), unwritten_.end(), [this](StoredId id) {
        const Row& row = rows_.at(id);
        return row.records_changed && row.progress.live() > 0;
      });
  std::vector<StoredId> ids;
  for (const StoredId id : unwritten_) {
    const Row& row = rows_.at(id);
    if (row.has_unwritten_move && has_unwritten_records) continue;
    if (row.progress.live() == 0 && row.records_checksum != 0) ids.push_back(id);
  }
  return ids;
}

// Older rows come first, so that the room of those that are deleted can serve the new ones.
void Rows::write(std::span<const StoredId> ids) {
  new_summary_ = {summary_.last_commit + 1, next_id_, summary_.rows_checksum};
  for (const StoredId id : ids) {
    Row& row = rows_.at(id);
    writeRow(id, row);
    new_summary_.rows_checksum += row.new_records_checksum + row.new_progress_checksum -
                                  row.records_checksum - row.progress_checksum;
  }
  put_summary_
      .bind(new_summary_.last_commit, new_summary_.next_id, new_summary_.rows_checksum,
            new_summary_.checksum())
      .step();
}

void Rows::writeRow(StoredId id, Row& row) {
  if (row.progress.live() == 0) {
    if (row.records_checksum != 0) delete_records_.bind(id).step();
    if (row.progress_checksum != 0) delete_progress_.bind(id).step();
    row.new_records_checksum = row.new_progress_checksum = 0;
    return;
  }
  row.new_records_checksum = row.records_checksum;
  row.new_progress_checksum = row.progress_checksum;
  if (row.records_changed) {
    row.new_records_checksum = recordsChecksum(id, row.progress.count(), row.records);
    put_records_
        .bind(id, std::uint64_t{row.progress.count()}, row.new_records_checksum,
              ByteSpan(row.records))
        .step();
  }
  if (row.progress_changed) {
    const ByteSpan progress = row.progress.encode(builder_);
    row.new_progress_checksum = progressChecksum(id, progress);
    put_progress_.bind(id, row.new_progress_checksum, progress).step();
  }
}

void Rows::written(std::span<const StoredId> ids) {
  summary_ = new_summary_;
  for (const StoredId id : ids) {
    unwritten_.erase(id);
    Row& row = rows_.at(id);
    if (id == open_row_ && (row.bytes >= kSmallRowBytes || row.progress.live() == 0)) open_row_ = 0;
    if (row.progress.live() == 0) {
      rows_.erase(id);
      continue;
    }
    row.records_checksum = row.new_records_checksum;
    row.progress_checksum = row.new_progress_checksum;
    if (row.progress_changed) noteMaybeSparse(id, row);
    row.records_changed = row.progress_changed = row.has_unwritten_move = false;
    if (id != open_row_) std::vector<std::uint8_t>().swap(row.records);
  }
}

void Rows::compactSome() {
  for (std::size_t bytes = 0; bytes < kCompactionSliceBytes && !maybe_sparse_.empty();
       maybe_sparse_.pop_front()) {
    const auto found = rows_.find(maybe_sparse_.front());
    if (found == rows_.end()) continue;
    auto& [id, row] = *found;
    row.is_maybe_sparse = false;
    if (id == open_row_) continue;
    requireIntact(get_records_.bind(id).step(), "a row has gone");
    const ByteSpan records = get_records_.blob(0);
    // Or a rewrite would give damage a good checksum.
    const bool is_intact =
        recordsChecksum(id, row.progress.count(), records) == row.records_checksum;
    std::vector<std::uint8_t> compacted;
    if (is_intact) compacted = compactRow(id, records, row.progress);
    get_records_.reset();
    requireIntact(is_intact, "a row of messages fails its checksum");
    bytes += row.bytes;
    if (2 * compacted.size() > row.bytes) continue;
    row.bytes = compacted.size();
    row.records = std::move(compacted);
    row.records_changed = true;
    unwritten_.insert(id);
  }
}

}  // namespace headrace
