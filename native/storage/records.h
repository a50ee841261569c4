#pragma once

#include <cstdint>
#include <vector>

#include "core/model/journal.h"
#include "storage/row_progress.h"
#include "storage_generated.h"

// Writes and reads the records of storage.fbs.
namespace headrace {

// Each result borrows from the builder, until that is next used.
ByteSpan encodeRecord(flatbuffers::FlatBufferBuilder& builder, const StoredRun& run,
                      const Span& messages);
ByteSpan encodeRecord(flatbuffers::FlatBufferBuilder& builder, const StoredRun& run,
                      const Messages& messages);
ByteSpan encodeRecord(flatbuffers::FlatBufferBuilder& builder, const StoredKey& key);
ByteSpan encodeRecord(flatbuffers::FlatBufferBuilder& builder, const StoredMembership& membership);

// Gives the visitor what is not removed of a row whose ids start at `first`. Throws StorageError.
void visitRow(StoredId first, ByteSpan records, const RowProgress& progress, StoreVisitor& visitor);
// The row's records without what is removed.
std::vector<std::uint8_t> compactRow(StoredId first, ByteSpan records, const RowProgress& progress);

}  // namespace headrace
