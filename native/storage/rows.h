#pragma once

#include <cstddef>
#include <cstdint>
#include <deque>
#include <functional>
#include <map>
#include <set>
#include <span>
#include <vector>

#include "storage/change_log.h"
#include "storage/sqlite.h"
#include "storage/tables.h"

namespace headrace {

// Knows every row of the database, and which must be written. A change is first folded in here, so
// that one which a full disk refuses is simply written with a later transaction.
class Rows {
 public:
  explicit Rows(sqlite::Connection& connection);

  // Checks every row as it goes, and calls `on_row` with each one's size. Throws StorageError.
  void load(StoreVisitor& visitor, const std::function<void(std::size_t bytes)>& on_row);
  const Summary& summary() const { return summary_; }

  void fold(const Changes& changes);
  bool hasUnwritten() const { return !unwritten_.empty(); }
  // Within a transaction. Once that has committed, call `written`.
  void write(std::span<const StoredId> ids);
  void written(std::span<const StoredId> ids);
  std::vector<StoredId> unwritten() const { return {unwritten_.begin(), unwritten_.end()}; }
  // Those of them that are only to be deleted, and whose messages have not moved to another row.
  std::vector<StoredId> finished() const;

  // Rows that have lost records may have become mostly waste.
  bool mayHaveSparse() const { return !maybe_sparse_.empty(); }
  // Looks at a bounded number of those, and prepares the rewriting of the ones that are.
  void compactSome();

 private:
  struct Row {
    RowProgress progress;
    // Kept until it is written and no more can join it.
    std::vector<std::uint8_t> records;
    std::size_t bytes = 0;
    // Of what the database has, and of what is being written. 0 for no row.
    std::uint64_t records_checksum = 0;
    std::uint64_t progress_checksum = 0;
    std::uint64_t new_records_checksum = 0;
    std::uint64_t new_progress_checksum = 0;
    bool records_changed = false;
    bool progress_changed = false;
    bool is_maybe_sparse = false;
    bool has_unwritten_move = false;
  };

  void add(const Changes::Addition& addition, ByteSpan record);
  void apply(const Changes::Update& update);
  void noteMaybeSparse(StoredId id, Row& row);
  void writeRow(StoredId id, Row& row);

  sqlite::Connection& connection_;
  sqlite::Statement put_summary_;
  sqlite::Statement put_records_;
  sqlite::Statement put_progress_;
  sqlite::Statement delete_records_;
  sqlite::Statement delete_progress_;
  sqlite::Statement get_records_;
  flatbuffers::FlatBufferBuilder builder_;

  std::map<StoredId, Row> rows_;
  std::set<StoredId> unwritten_;
  std::deque<StoredId> maybe_sparse_;
  // The row that the next record may join, or 0.
  StoredId open_row_ = 0;
  StoredId next_id_ = 1;
  Summary summary_;
  Summary new_summary_;
};

}  // namespace headrace
