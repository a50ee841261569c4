#include "core/model/core.h"

#include <string>

namespace headrace {
namespace {

template <typename Spans>
void releaseAll(ChunkPool& pool, Spans& spans) {
  while (Span* span = spans.front()) {
    spans.remove(*span);
    pool.release(*span);
  }
}

void releaseChannel(ChunkPool& pool, Channel& channel) {
  releaseAll(pool, channel.storing);
  for (SpanQueue* waiting : channel.waitingLists()) releaseAll(pool, *waiting);
  for (Subscription& subscription : channel.subscriptions) {
    releaseAll(pool, subscription.held);
    releaseAll(pool, subscription.reserved);
  }
}

}  // namespace

Core::~Core() {
  entries.clear();
  paging.waiters.clear();
  for (const SlotTable<Channel>* table : channelTables()) {
    for (std::size_t slot = 0; slot < table->slotCount(); ++slot) {
      if (Channel* channel = table->at(slot)) releaseChannel(pool, *channel);
    }
  }
}

std::uint64_t Core::freeMemory() const {
  // A write may open a whole chunk.
  const std::uint64_t used = counters.memory_bytes + kMaxChunkBytes + kKiB;
  return used < config.max_memory_bytes ? config.max_memory_bytes - used : 0;
}

bool Core::isShortOfMemory() const {
  return counters.memory_bytes - pool.blocks().cachedBytes() > config.max_memory_bytes / 8 * 7;
}

void Core::requireRoom(std::size_t in_use, std::uint32_t limit, const char* option) const {
  if (ignores_limits) return;
  if (in_use >= limit) {
    throw Refusal(Code::BrokerFull, std::string("The broker is at its ") + option + " limit of " +
                                        std::to_string(limit) + ". Release some, or raise it.");
  }
  if (freeMemory() == 0) throw outOfMemory();
}

Refusal Core::outOfMemory() const {
  return {Code::BrokerFull, "The broker is at its maxMemoryBytes limit of " +
                                std::to_string(config.max_memory_bytes) +
                                ". Consume or purge messages, or raise it."};
}

}  // namespace headrace
