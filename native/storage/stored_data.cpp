#include "storage/stored_data.h"

#include "storage/format1/conversion.h"

namespace headrace {

StoredData::StoredData(const DatabaseOptions& options, Recovery& recovery, const OnRead& on_read)
    : options_(options), file_(options.path, options.vfs, options.allocate) {
  if (file_.marker().commit() == 0) createDatabase(file_);
  file_.checkHeader();
  if (file_.marker().format() == 1) format1::convert(file_, options, on_read);
  database_.emplace(file_, options);
  reader_.emplace(reading_.emplace(file_.connectReader()));
  try {
    load(recovery, on_read);
  } catch (const InconsistentLog& error) {
    throw StorageError(StorageError::Kind::Damaged, error.what());
  }
  database_->startWriting();
}

void StoredData::load(Recovery& recovery, const OnRead& on_read) {
  database_->replay([&](const Record& record, LogPlace place) { recovery.visit(record, place); },
                    on_read);
  recovery.restore(database_->logEnd());
  if (file_.usedBytes() > options_.checked_whole_bytes) return;

  std::vector<std::uint8_t> buffer;
  recovery.checkBlocks([&](StoredId id, std::uint32_t bytes) {
    buffer.resize(bytes);
    BlockRead read{id, buffer};
    reader_->read(read);
    if (read.outcome == ReadOutcome::Failed)
      throw StorageError(StorageError::Kind::Unusable, read.problem);
    requireIntact(read.outcome == ReadOutcome::Intact, "a block of messages fails its checksum");
    on_read(bytes);
  });
  file_.checkPages();
}

void StoredData::read(std::vector<BlockRead>& reads) {
  for (BlockRead& read : reads) {
    reader_->read(read);
    if (read.outcome != ReadOutcome::Failed) continue;
    read.problem =
        describeDisk(options_, "cannot be read: " + read.problem +
                                   ". The channels concerned wait, and the broker keeps trying.");
  }
}

}  // namespace headrace
