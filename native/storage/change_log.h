#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "core/model/journal.h"
#include "storage/checksum.h"
#include "storage/log_rows.h"

namespace headrace {

// One transaction, on its way from the core to the database.
struct Changes {
  struct SealedBlock {
    StoredId id;
    std::string origin;
    ByteSpan records;
  };

  // Each row's id is its position: that of the one before, and its size.
  std::uint64_t position = 0;
  std::vector<std::string> rows;
  std::vector<SealedBlock> blocks;
  std::vector<StoredId> deleted_blocks;
  // The last of its records, if that ends a commit.
  std::optional<CommitRecord> record;
  CommitRequest request;
};

// The part of a journal that gathers a transaction in memory.
class ChangeLog : public Journal {
 public:
  void begin(std::uint64_t position) final { changes_.position = row_position_ = position; }

  LogPlace write(const Record& record) final {
    if (row_.size() >= kRowBytes) endRow();
    const std::size_t before = row_.size();
    row_.add(record);
    if (const auto* commit = std::get_if<CommitRecord>(&record)) changes_.record = *commit;
    return {row_position_, static_cast<std::uint32_t>(row_.size() - before)};
  }

  void seal(StoredId block, std::string origin, ByteSpan records) final {
    changes_.blocks.push_back({block, std::move(origin), records});
  }
  void deleteRow(StoredId block) final { changes_.deleted_blocks.push_back(block); }
  std::uint64_t end() const final { return row_position_ + row_.size(); }

  void commit(const CommitRequest& request) final {
    if (row_.size() > 0) endRow();
    changes_.request = request;
    submit(std::exchange(changes_, {}));
  }

 private:
  // A row costs far more than a record does, and is lost whole if it is damaged.
  static constexpr std::size_t kRowBytes = std::size_t{32} * 1024;

  virtual void submit(Changes changes) = 0;

  void endRow() { row_position_ += changes_.rows.emplace_back(row_.take()).size(); }

  RowWriter row_;
  std::uint64_t row_position_ = 0;
  Changes changes_;
};

}  // namespace headrace
