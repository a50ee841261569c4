#include <gtest/gtest.h>

#include <cmath>

#include "test/support/frames.h"

namespace headrace::test {
namespace {

// A valid batch of one send, for a test to spoil.
struct Columns {
  std::string verdict() const {
    const std::vector<wire::Op> ops(
        op_count, wire::Op(OpKind::Send, 0, name_size, 0, 0, first, count, 0, 0, number, ms));
    const Bytes names{'q'};
    const Bytes bodies{1, 2, 3};
    flatbuffers::FlatBufferBuilder builder;
    wire::FinishBatchBuffer(builder, wire::CreateBatchDirect(builder, sequence, 0, 0, 0, 0, &ops,
                                                             &names, &lengths, &bodies));
    try {
      BatchReader().read({builder.GetBufferPointer(), builder.GetSize()});
      return "valid";
    } catch (const Violation& violation) {
      return violation.what();
    }
  }

  double sequence = 1;
  std::size_t op_count = 1;
  std::uint8_t name_size = 1;
  std::uint32_t first = 0;
  std::uint32_t count = 2;
  double number = 0;
  double ms = 0;
  std::vector<std::uint32_t> lengths = {1, 0x8000'0002};
};

Bytes sampleBatch() {
  BatchWriter writer;
  addOp(writer, {.kind = OpKind::GroupAdd, .name = "room", .other = "inbox", .ms = kNever});
  addOp(writer, {.kind = OpKind::Send, .name = "jobs", .number = 1ULL << 53U},
        {"ab", "", "cdefgh"});
  return bytesOf(writer.finish({.sequence = 3, .received = 2}));
}

}  // namespace

TEST(Batches, AreReadAsTheyWereWrittenAtAnyAlignment) {
  for (std::size_t shift = 0; shift < 8; ++shift) {
    Bytes frame = sampleBatch();
    frame.insert(frame.begin(), shift, 0);
    BatchReader reader;
    EXPECT_EQ(reader.read(std::span(frame).subspan(shift)).sequence(), 3);
    EXPECT_EQ(reader.commands().at(0).other, "inbox");
    EXPECT_EQ(reader.commands().at(0).ms(), kNever);
    const Command& sent = reader.commands().at(1);
    EXPECT_EQ(sent.name, "jobs");
    EXPECT_EQ(sent.number(), 1ULL << 53U);
    EXPECT_EQ(sent.messages.count(), 3U);
    EXPECT_EQ(std::string(sent.messages.bodies.begin(), sent.messages.bodies.end()), "abcdefgh");
  }
}

TEST(Batches, EveryTruncationIsRefused) {
  const Bytes frame = sampleBatch();
  for (std::size_t size = 0; size < frame.size(); ++size) {
    const Bytes part(frame.data(), frame.data() + size);
    EXPECT_THROW(BatchReader().read(part), Violation) << size;
  }
}

TEST(Batches, EveryIndexLengthAndNumberIsChecked) {
  const char* not_whole = "an op's number or time is not a whole number";
  const std::vector<std::pair<Columns, std::string>> cases = {
      {{}, "valid"},
      {{.sequence = 0}, "a batch has ops and no sequence number"},
      {{.sequence = 1.5}, "a counter is not a whole number"},
      {{.op_count = 4097}, "a batch has too many ops"},
      {{.op_count = 2}, "an op's messages do not follow those before"},
      {{.name_size = 2}, "a name runs past the end of the batch"},
      {{.name_size = 0}, "a batch has bytes of no op"},
      {{.first = 1}, "an op's messages do not follow those before"},
      {{.count = 3}, "an op has more messages than the batch"},
      {{.count = 1}, "a batch has bytes of no op"},
      {{.number = NAN}, not_whole},
      {{.number = INFINITY}, not_whole},
      {{.ms = -1}, not_whole},
      {{.lengths = {0xFFFF'FFFF, 0x7FFF'FFFF}}, "a body runs past the end of the batch"}};
  for (const auto& [columns, verdict] : cases) EXPECT_EQ(columns.verdict(), verdict);
}

}  // namespace headrace::test
