#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <optional>
#include <utility>
#include <vector>

#include "core/model/journal.h"
#include "storage/records.h"

namespace headrace {

// One transaction, on its way from the core to the database.
struct Changes {
  struct Addition {
    StoredId first;
    std::uint32_t count;
    // Its share of `records`.
    std::size_t bytes;
  };
  struct Update {
    StoredId first;
    std::uint32_t count;
    // Without any, the ids are removed.
    std::optional<Attempts> progress;
    // An addition came next, so the two may be one move.
    bool may_be_move = false;
  };

  std::vector<std::uint8_t> records;
  std::vector<Addition> additions;
  std::vector<Update> updates;
  bool confirms = false;
};

// Gathers the core's changes in memory, and passes on each transaction.
class ChangeLog final : public Journal {
 public:
  explicit ChangeLog(std::function<void(Changes)> submit) : submit_(std::move(submit)) {}

  void add(const StoredRun& run, const Span& messages) override {
    append(run.first, messages.count, encodeRecord(builder_, run, messages));
  }
  void add(const StoredKey& key) override { append(key.id, 1, encodeRecord(builder_, key)); }
  void add(const StoredMembership& membership) override {
    append(membership.id, 1, encodeRecord(builder_, membership));
  }
  void update(StoredId first, std::uint32_t count, const Attempts& progress) override {
    changes_.updates.push_back({first, count, progress});
  }
  void remove(StoredId first, std::uint32_t count) override {
    changes_.updates.push_back({first, count, std::nullopt});
  }

  void commit(bool confirms) override {
    changes_.confirms = confirms;
    submit_(std::exchange(changes_, {}));
  }

 private:
  // The builder does not keep the memory of a huge message.
  static constexpr std::size_t kMaxKeptBytes = std::size_t{256} * 1024;

  void append(StoredId first, std::uint32_t count, ByteSpan record) {
    changes_.records.insert(changes_.records.end(), record.begin(), record.end());
    if (!changes_.updates.empty()) changes_.updates.back().may_be_move = true;
    changes_.additions.push_back({first, count, record.size()});
    if (record.size() > kMaxKeptBytes) builder_.Reset();
  }

  const std::function<void(Changes)> submit_;
  flatbuffers::FlatBufferBuilder builder_;
  Changes changes_;
};

}  // namespace headrace
