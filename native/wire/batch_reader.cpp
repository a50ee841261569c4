#include "wire/batch_reader.h"

#include <cmath>
#include <cstring>

#include "core/values/refusal.h"

namespace headrace {
namespace {

static_assert(FLATBUFFERS_LITTLEENDIAN, "lengths are read in place");

constexpr std::size_t kMaxOps = 4096;

void require(bool holds, const char* otherwise) {
  if (!holds) throw Violation(otherwise);
}

bool isWhole(double value) { return value >= 0 && value <= 0x1p53 && std::floor(value) == value; }

bool isAligned(const void* address) {
  return reinterpret_cast<std::uintptr_t>(address) % alignof(std::uint64_t) == 0;
}

template <typename T>
std::span<const T> spanOf(const flatbuffers::Vector<T>* vector) {
  return vector ? std::span<const T>(vector->data(), vector->size()) : std::span<const T>();
}

std::string_view takeName(std::span<const std::uint8_t>& names, std::size_t size) {
  require(size <= names.size(), "a name runs past the end of the batch");
  const std::string_view name(reinterpret_cast<const char*>(names.data()), size);
  names = names.subspan(size);
  return name;
}

Messages takeMessages(Messages& rest, std::uint32_t count) {
  require(count <= rest.count(), "an op has more messages than the batch");
  std::uint64_t bytes = 0;
  for (const std::uint32_t length : rest.lengths.first(count)) bytes += sizeOf(length);
  require(bytes <= rest.bytes(), "a body runs past the end of the batch");
  return rest.take({count, static_cast<std::uint32_t>(bytes)});
}

bool takesOptions(wire::OpKind kind) {
  using wire::OpKind;
  return kind == OpKind::SendJob || kind == OpKind::SendInLane || kind == OpKind::Peek ||
         kind == OpKind::Redrive || kind == OpKind::Remove;
}

const wire::JobOptions* optionsOf(const wire::Op& op, const wire::Batch& batch) {
  if (op.extra() == 0 || !takesOptions(op.kind())) return nullptr;
  require(batch.options() && op.extra() <= batch.options()->size(),
          "an op's options are not in the batch");
  const wire::JobOptions* options = batch.options()->Get(op.extra() - 1);
  const wire::MessageId* id = options->id();
  require(isAligned(id), "a message's id is misaligned");
  require(isWhole(options->replacement()) && isWhole(options->repeat_ms()) &&
              (!id || isWhole(id->position())),
          "an option is not a whole number");
  return options;
}

}  // namespace

Millis Command::ms() const { return std::isinf(op.ms()) ? kNever : static_cast<Millis>(op.ms()); }

// A table's vtable ends at the last field that was written.
bool Command::hasUnknownOption() const {
  if (!options) return false;
  const std::uint8_t* vtable = reinterpret_cast<const flatbuffers::Table*>(options)->GetVTable();
  return flatbuffers::ReadScalar<flatbuffers::voffset_t>(vtable) >
         flatbuffers::FieldIndexToOffset(kKnownJobOptions);
}

const wire::Batch& BatchReader::read(std::span<const std::uint8_t> frame) {
  commands_.clear();
  require(frame.size() >= 8 && frame.size() < FLATBUFFERS_MAX_BUFFER_SIZE, "a frame is no batch");
  if (!isAligned(frame.data())) {
    aligned_.resize(frame.size() / sizeof(std::uint64_t) + 1);
    std::memcpy(aligned_.data(), frame.data(), frame.size());
    frame = {reinterpret_cast<const std::uint8_t*>(aligned_.data()), frame.size()};
  }
  flatbuffers::Verifier verifier(frame.data(), frame.size());
  require(wire::VerifyBatchBuffer(verifier), "a frame is not a valid batch");

  const wire::Batch& batch = *wire::GetBatch(frame.data());
  require(isWhole(batch.sequence()) && isWhole(batch.received()) && isWhole(batch.ping()) &&
              isWhole(batch.pong()),
          "a counter is not a whole number");
  if (const wire::Hello* hello = batch.hello()) {
    require(isWhole(hello->link()) && isWhole(hello->attempt()), "a counter is not a whole number");
  }
  readOps(batch);
  return batch;
}

void BatchReader::readOps(const wire::Batch& batch) {
  std::span<const std::uint8_t> names = spanOf(batch.names());
  Messages rest{spanOf(batch.lengths()), spanOf(batch.bodies())};
  const std::uint32_t total = rest.count();
  if (batch.ops() && batch.ops()->size() > 0) {
    require(batch.sequence() > 0, "a batch has ops and no sequence number");
    require(batch.ops()->size() <= kMaxOps, "a batch has too many ops");
    // The verifier does not check the alignment of a vector's structs.
    require(isAligned(batch.ops()->Data()), "the ops are misaligned");
    for (const wire::Op* op : *batch.ops()) {
      require(isWhole(op->number()) && (isWhole(op->ms()) || op->ms() == INFINITY),
              "an op's number or time is not a whole number");
      // Overlapping ranges would let a small frame store a great deal.
      require(op->count() == 0 || op->first() == total - rest.count(),
              "an op's messages do not follow those before");
      const std::string_view name = takeName(names, op->name_size());
      const std::string_view other = takeName(names, op->other_size());
      commands_.push_back(
          {*op, name, other, takeMessages(rest, op->count()), optionsOf(*op, batch)});
    }
  }
  require(names.empty() && rest.empty() && rest.bodies.empty(), "a batch has bytes of no op");
}

}  // namespace headrace
