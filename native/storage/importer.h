#pragma once

#include <cstdint>
#include <deque>
#include <map>
#include <string>
#include <string_view>
#include <unordered_map>
#include <utility>

#include "storage/database.h"

namespace headrace {

// All that some messages share. The importer fills in where they lie, and the ids of their errors.
struct ImportedHeader {
  SpanRecord span;
  std::string_view group = {};
  std::string_view last_error = {};
  std::string_view failure_error = {};
};

// Writes messages from elsewhere to a database that has none, in bounded memory. They count only
// once `finish` has returned. Every method throws StorageError.
class Importer final : private ChangeLog {
 public:
  // About this much is in each of the database's transactions.
  Importer(DatabaseFile& file, Database& database, std::uint64_t batch_bytes);

  // Each channel's messages must come in their order.
  void add(const ImportedHeader& header, Millis accepted_at, std::uint32_t length, ByteSpan body);
  void add(KeyRecord key);
  void add(MembershipRecord membership);
  void add(GateRecord gate);
  // The times are on the stored clock of this commit. Returns its new record.
  CommitRecord finish(CommitRecord clock);

  std::uint64_t messages = 0;
  std::uint64_t keys = 0;
  std::uint64_t memberships = 0;

 private:
  // The block that a channel's messages from one group go to, and its last span.
  struct OpenBlock {
    StoredId id = 0;
    std::string origin;
    std::string records;
    SpanRecord span;
    std::string key;
    std::string failed_in;
    std::string lane;
  };

  StoredId idOfError(std::string_view text);
  void endSpan(OpenBlock& block);
  void endBlock(OpenBlock& block);
  void endBlocks();
  void commitIfLarge();
  void submit(Changes changes) override;
  // It reads nothing, and nobody watches it.
  void load(std::vector<BlockRead> /*reads*/) override {}
  void publish(const StorageUsage& /*usage*/) override {}

  DatabaseFile& file_;
  Database& database_;
  const std::uint64_t batch_bytes_;
  const std::uint64_t start_;
  StoredId next_id_ = 1;
  std::map<std::pair<std::string, std::string>, OpenBlock> open_;
  std::uint64_t open_bytes_ = 0;
  std::map<std::string, std::uint64_t, std::less<>> next_positions_;
  std::map<std::string, StoredId, std::less<>> errors_;
  // The records of the blocks in this transaction.
  std::deque<std::string> sealed_;
  std::uint64_t sealed_bytes_ = 0;
};

}  // namespace headrace
