#include "storage/log_rows.h"

#include <optional>
#include <type_traits>
#include <utility>

#include "core/values/varint.h"
#include "storage/storage_error.h"

namespace headrace {
namespace {

constexpr char kTextKind = 0;

template <typename Actual, typename Wanted>
concept RecordOf = std::is_same_v<std::remove_const_t<Actual>, Wanted>;

// Each gives a record's fields in their stored order, which only grows. A name is a text that is
// likely to come again.
void forFields(RecordOf<SpanRecord> auto& span, auto& field) {
  field.numbers(span.id, span.offset, span.position, span.count, span.bytes, span.accepted_at);
  field.text(span.key);
  field.numbers(span.block, span.deliveries, span.in_flight, span.retry_at, span.last_error);
  field.name(span.channel);
  field.numbers(span.spread_ms, span.failure_error, span.failed_at, span.failure_deliveries);
  field.name(span.failed_in);
  field.numbers(span.failure_reason, span.ttl_ms, span.scheduled, span.maybe_poison,
                span.failed_in_group_queue, span.stamp_origin);
  field.name(span.holder);
  field.numbers(span.subscription, span.delivery, span.replacement, span.key_page, span.first_key);
  field.name(span.lane);
  field.numbers(span.priority, span.has_turn);
}
void forFields(RecordOf<BlockRecord> auto& block, auto& field) {
  field.numbers(block.id, block.bytes);
}
void forFields(RecordOf<PieceRecord> auto& piece, auto& field) {
  field.numbers(piece.id, piece.offset);
  field.name(piece.origin);
  field.text(piece.data);
}
void forFields(RecordOf<KeyRecord> auto& key, auto& field) {
  field.numbers(key.id, key.expires_at);
  field.name(key.channel);
  field.text(key.key);
  field.numbers(key.replacement);
}
void forFields(RecordOf<KeyPageRecord> auto& page, auto& field) {
  field.numbers(page.id, page.numbers);
  field.name(page.channel);
  field.text(page.data);
}
void forFields(RecordOf<MembershipRecord> auto& membership, auto& field) {
  field.numbers(membership.id, membership.expires_at, membership.capacity);
  field.name(membership.group);
  field.name(membership.channel);
}
void forFields(RecordOf<GateRecord> auto& gate, auto& field) {
  field.numbers(gate.id);
  field.name(gate.channel);
  field.name(gate.lane);
  field.numbers(gate.is_paused);
  field.text(gate.starts);
}
void forFields(RecordOf<ErrorRecord> auto& error, auto& field) {
  field.numbers(error.id);
  field.text(error.text);
}
void forFields(RecordOf<RemovalRecord> auto& removal, auto& field) { field.numbers(removal.id); }
void forFields(RecordOf<CommitRecord> auto& commit, auto& field) {
  field.numbers(commit.number, commit.keep_from, commit.next_id, commit.time, commit.wall_time);
}

[[noreturn]] void failAsNewer() {
  throw StorageError(StorageError::Kind::NewerFormat, "it uses a feature that this broker lacks");
}

class RowReader {
 public:
  explicit RowReader(std::string_view data) : rest_(data) {}

  void readAll(std::vector<Record>& records, std::vector<std::uint32_t>& sizes) {
    for (std::size_t left = rest_.size(); !rest_.empty();) {
      const auto kind = static_cast<std::uint8_t>(take(1).front());
      if (kind == kTextKind) {
        texts_.push_back(take(varint()));
      } else {
        read<0>(kind - 1U, records);
        sizes.push_back(static_cast<std::uint32_t>(left - rest_.size()));
        left = rest_.size();
      }
    }
  }

  template <typename... Numbers>
  void numbers(Numbers&... fields) {
    ((fields = static_cast<Numbers>(nextField())), ...);
  }
  void text(std::string_view& field) {
    const std::uint64_t number = nextField();
    requireWellFormed(number < texts_.size());
    field = texts_[number];
  }
  void name(std::string_view& field) { text(field); }

 private:
  static void requireWellFormed(bool holds) {
    requireIntact(holds, "a row of the log is malformed");
  }

  template <std::size_t kIndex>
  void read(std::size_t index, std::vector<Record>& records) {
    if constexpr (kIndex == std::variant_size_v<Record>) {
      failAsNewer();
    } else {
      if (index != kIndex) return read<kIndex + 1>(index, records);
      changed_ = varint();
      field_ = last_[kIndex].data();
      forFields(std::get<kIndex>(records.emplace_back(std::in_place_index<kIndex>)), *this);
      // Rewriting the record would drop what is not understood.
      if (changed_ != 0) failAsNewer();
    }
  }

  std::uint64_t nextField() {
    if ((changed_ & 1U) != 0) *field_ += unzigzag(varint());
    changed_ >>= 1U;
    return *field_++;
  }

  std::string_view take(std::uint64_t size) {
    requireWellFormed(size <= rest_.size());
    return std::exchange(rest_, rest_.substr(size)).substr(0, size);
  }

  std::uint64_t varint() {
    const std::optional<std::uint64_t> number = takeVarint(rest_);
    requireWellFormed(number.has_value());
    return number.value_or(0);
  }

  std::string_view rest_;
  std::vector<std::string_view> texts_{1};
  LastFields last_{};
  std::uint64_t* field_ = nullptr;
  std::uint64_t changed_ = 0;
};

}  // namespace

// Gathers the fields that differ from those of the last record of the kind.
class RowWriter::FieldEncoder {
 public:
  FieldEncoder(RowWriter& row, RecordFields& last) : row_(row), last_(last) {}

  template <typename... Numbers>
  void numbers(const Numbers&... fields) {
    (put(static_cast<std::uint64_t>(fields)), ...);
  }
  void text(std::string_view field) { put(field.empty() ? 0 : row_.addText(field)); }
  void name(std::string_view field) {
    put(field.empty()                       ? 0
        : row_.isText(last_[index_], field) ? last_[index_]
                                            : row_.numberOfName(field));
  }

  void finish(std::size_t kind) {
    std::array<char, 1 + kMaxVarintBytes> head{static_cast<char>(kind)};
    row_.data_.append(head.data(), putVarint(head.data() + 1, changed_));
    row_.data_.append(differences_.data(), end_);
  }

 private:
  void put(std::uint64_t number) {
    if (number != last_[index_]) {
      changed_ |= std::uint64_t{1} << index_;
      end_ = putVarint(end_, zigzag(number - last_[index_]));
      last_[index_] = number;
    }
    ++index_;
  }

  RowWriter& row_;
  RecordFields& last_;
  std::size_t index_ = 0;
  std::uint64_t changed_ = 0;
  std::array<char, kMaxRecordFields * kMaxVarintBytes> differences_;
  char* end_ = differences_.data();
};

void RowWriter::add(const Record& record) {
  FieldEncoder encoder(*this, last_[record.index()]);
  std::visit([&](const auto& own) { forFields(own, encoder); }, record);
  encoder.finish(record.index() + 1);
}

std::string RowWriter::take() {
  texts_.clear();
  names_.clear();
  last_ = {};
  return std::exchange(data_, {});
}

bool RowWriter::isText(std::uint64_t number, std::string_view text) const {
  if (number == 0) return false;
  const Text& known = texts_[number - 1];
  return std::string_view(data_).substr(known.offset, known.size) == text;
}

std::uint64_t RowWriter::addText(std::string_view text) {
  std::array<char, 1 + kMaxVarintBytes> head{kTextKind};
  data_.append(head.data(), putVarint(head.data() + 1, text.size()));
  texts_.push_back({data_.size(), text.size()});
  data_.append(text);
  return texts_.size();
}

std::uint64_t RowWriter::numberOfName(std::string_view name) {
  const auto found = names_.find(name);
  return found != names_.end() ? found->second : names_.emplace(name, addText(name)).first->second;
}

void readRow(std::string_view data, std::vector<Record>& records,
             std::vector<std::uint32_t>& sizes) {
  records.clear();
  sizes.clear();
  RowReader(data).readAll(records, sizes);
}

}  // namespace headrace
