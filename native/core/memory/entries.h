#pragma once

#include <cstdint>
#include <utility>
#include <vector>

#include "core/containers/list.h"

namespace headrace {

// Names an entry for as long as it is stored, and is never used again. 0 stands for "not stored".
using StoredId = std::uint64_t;

// Where a record lies in the log. Positions rise, and start at 1.
struct LogPlace {
  std::uint64_t position = 0;
  std::uint32_t bytes = 0;
};

// Names the type that derives from an Entry.
enum class EntryKind : std::uint8_t {
  Span,
  Block,
  KeyPage,
  ReplacementSerial,
  Membership,
  Error,
  Gate
};
// Which list of Entries has it.
enum class EntryState : std::uint8_t { None, Changed, Written, Postponed };

// Anything that can be stored. The log holds records of entries, and an entry's latest record says
// all that is stored of it.
struct Entry {
  explicit Entry(EntryKind kind) : entry_kind(kind) {}

  bool isStored() const { return stored_id != 0; }

  Hook<Entry> in_entries;
  StoredId stored_id = 0;
  // Of its latest record. 0 if it has none.
  std::uint64_t log_position = 0;
  std::uint32_t log_bytes = 0;
  EntryKind entry_kind;
  EntryState entry_state = EntryState::None;
};

// Knows which entries the next commit must write, and how far back the log is still needed.
class Entries {
 public:
  using EntryList = List<Entry, &Entry::in_entries>;

  void add(Entry& entry) {
    entry.stored_id = next_id++;
    change(entry);
  }

  // These two do nothing to an entry that is not stored.
  void change(Entry& entry) {
    if (!entry.isStored() || entry.entry_state == EntryState::Changed) return;
    moveTo(entry, EntryState::Changed);
  }
  void remove(Entry& entry) {
    if (!entry.isStored()) return;
    if (entry.log_position != 0) removed.push_back(entry.stored_id);
    forget(entry);
  }
  // For an entry that a start drops by itself.
  void forget(Entry& entry) {
    moveTo(entry, EntryState::None);
    setLogBytes(entry, 0);
    entry.stored_id = entry.log_position = 0;
  }

  void wrote(Entry& entry, LogPlace place) {
    moveTo(entry, EntryState::Written);
    entry.log_position = place.position;
    setLogBytes(entry, place.bytes);
  }
  // The log is read from its end, so this record is older than all that were loaded before it.
  void loaded(Entry& entry, StoredId id, LogPlace place) {
    entry.stored_id = id;
    wrote(entry, place);
    written_.remove(entry);
    written_.insertBefore(written_.front(), entry);
  }
  void setLogBytes(Entry& entry, std::uint32_t bytes) {
    if (entry.entry_kind != EntryKind::Block)
      header_bytes_ += std::uint64_t{bytes} - entry.log_bytes;
    if (entry.entry_kind == EntryKind::KeyPage)
      key_bytes_ += std::uint64_t{bytes} - entry.log_bytes;
    live_bytes_ -= std::exchange(entry.log_bytes, bytes);
    live_bytes_ += bytes;
  }

  void moveTo(Entry& entry, EntryState state) {
    if (entry.entry_state != EntryState::None) listOf(entry.entry_state).remove(entry);
    entry.entry_state = state;
    if (state != EntryState::None) listOf(state).pushBack(entry);
  }
  // Lets the entries end in any order.
  void clear() {
    for (EntryList* list : {&changed_, &written_, &postponed_}) {
      while (Entry* entry = list->front()) moveTo(*entry, EntryState::None);
    }
  }

  const EntryList& changed() const { return changed_; }
  // In the log's order.
  const EntryList& written() const { return written_; }
  // They have no record, and wait for the disk to have room.
  const EntryList& postponed() const { return postponed_; }
  // Of every entry's latest record.
  std::uint64_t liveBytes() const { return live_bytes_; }
  // The same, without the records of blocks, which may hold bodies.
  std::uint64_t headerBytes() const { return header_bytes_; }
  // The part of that which is pages of keys.
  std::uint64_t keyBytes() const { return key_bytes_; }

  StoredId next_id = 1;
  std::vector<StoredId> removed;

 private:
  EntryList& listOf(EntryState state) {
    if (state == EntryState::Changed) return changed_;
    return state == EntryState::Written ? written_ : postponed_;
  }

  EntryList changed_;
  EntryList written_;
  EntryList postponed_;
  std::uint64_t live_bytes_ = 0;
  std::uint64_t header_bytes_ = 0;
  std::uint64_t key_bytes_ = 0;
};

}  // namespace headrace
