// The change from format 1, and the encoding of format 2's log.
#include <filesystem>
#include <fstream>
#include <sstream>

#include "test/support/durable_broker.h"
#include "test/support/durable_state.h"

namespace headrace::test {

namespace {

void putFixture(SimulatedDisk& disk, const char* name) {
  const auto folder = std::filesystem::path(__FILE__).parent_path() / "../../test/fixtures" / name;
  for (const char* suffix : {"", kLogSuffix, kMarkerSuffix}) {
    std::ostringstream content;
    content
        << std::ifstream(folder / (std::string(kDatabaseName) + suffix), std::ios::binary).rdbuf();
    disk.put(std::string(SimulatedStorage::kPath) + suffix, content.str());
  }
}

}  // namespace

class Conversion : public DurableBrokerTest, public testing::WithParamInterface<const char*> {
 protected:
  void SetUp() override {
    // Soon after the fixtures were written.
    wall_clock_ms = 1'798'761'600'000;
    putFixture();
    start();
    expected_ = describe();
    ASSERT_GT(counters().queued, 10U);
  }

  // The fixtures' keys last for a century.
  void TearDown() override {
    rig().advance(Millis{101} * 365 * 86'400'000);
    DurableBrokerTest::TearDown();
  }

  void putFixture() {
    storage.reset();
    test::putFixture(disk, GetParam());
  }

  // Returns the failure's kind, if there was one.
  std::optional<StorageError::Kind> tryToStart() {
    try {
      start();
      return std::nullopt;
    } catch (const StorageError& error) {
      return error.kind();
    }
  }

  std::uint64_t format() { return Marker(SimulatedStorage::kPath, SimulatedDisk::kName).format(); }
  std::string describe() { return DurableState(rig().core(), *storage).describe(*wall_clock_ms); }
  bool isWhole() { return describe() == expected_; }

 private:
  std::string expected_;
};

INSTANTIATE_TEST_SUITE_P(Format1, Conversion,
                         testing::Values("data-directory-1", "data-directory-1-closed"));

TEST_P(Conversion, APowerCutAtAnyStepLosesNothing) {
  std::mt19937_64 random;
  std::set<std::uint64_t> formats;
  for (std::uint64_t calls = 0;; ++calls) {
    putFixture();
    disk.plan(SimulatedDisk::Fault::Crash, calls);
    tryToStart();
    if (!disk.has_crashed) break;
    storage.reset();
    disk.cutPower(random, std::array{0U, 50U, 97U, 100U}.at(calls % 4));
    disk.mend();
    formats.insert(format());
    start();
    ASSERT_TRUE(isWhole()) << calls;
  }
  disk.mend();
  EXPECT_EQ(formats, (std::set<std::uint64_t>{1, 2}));
}

TEST_P(Conversion, ADiskThatIsTooFullKeepsFormat1Whole) {
  int refusals = 0;
  for (std::uint64_t free_bytes = 0;; free_bytes += std::uint64_t{128} * kKiB) {
    putFixture();
    disk.capacity = disk.usedBytes() + free_bytes;
    const std::optional<StorageError::Kind> failure = tryToStart();
    if (!failure) break;
    ++refusals;
    ASSERT_EQ(failure, StorageError::Kind::Full);
    ASSERT_EQ(format(), 1U);
    disk.capacity = UINT64_MAX;
    start();
    ASSERT_TRUE(isWhole()) << free_bytes;
  }
  EXPECT_GT(refusals, 3);
  EXPECT_TRUE(isWhole());
  disk.capacity = UINT64_MAX;
  idle();
}

using ConversionRoom = DurableBrokerTest;

// The fixture has 100,000 empty jobs, whose reserve is ten times the size of their rows.
TEST_F(ConversionRoom, ARefusalNamesEnoughRoomAndAStartLeavesRoomToSend) {
  std::uint64_t named_mebibytes = 0;
  std::uint64_t free_mebibytes = 1;
  for (;; ++free_mebibytes) {
    putFixture(disk, "data-directory-1-small-jobs");
    disk.capacity = disk.usedBytes() + free_mebibytes * kMiB;
    try {
      start();
      break;
    } catch (const StorageError& error) {
      storage.reset();
      const std::string text = error.what();
      const std::string_view before = "needs about ";
      ASSERT_NE(text.find(before), std::string::npos) << text;
      named_mebibytes = std::stoull(text.substr(text.find(before) + before.size()));
      ASSERT_GT(named_mebibytes, free_mebibytes);
    }
  }
  EXPECT_GT(named_mebibytes, 0U);
  EXPECT_LT(named_mebibytes, 2 * free_mebibytes);
  TestClient& client = connect();
  sendNumbered(client, "jobs", 100);
  EXPECT_EQ(counters().queued, 100'100U);
  EXPECT_EQ(drain("jobs").size(), 100'100U);
}

TEST(LogRows, AFieldOrAKindOfALaterVersionIsRefusedAndNeverDropped) {
  // A removal with a second field, and a record of kind 11.
  for (const std::string_view row : {"\x07\x03\x02\x02", "\x0b\x01\x02"}) {
    std::vector<Record> records;
    std::vector<std::uint32_t> sizes;
    try {
      readRow(row, records, sizes);
      ADD_FAILURE();
    } catch (const StorageError& error) {
      EXPECT_EQ(error.kind(), StorageError::Kind::NewerFormat);
    }
  }
}

}  // namespace headrace::test
