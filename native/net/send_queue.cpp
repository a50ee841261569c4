#include "net/send_queue.h"

#include <algorithm>
#include <array>
#include <span>
#include <utility>

#include "os/socket.h"

namespace headrace {
namespace {

// A queue that was once long does not keep its memory.
constexpr std::size_t kMaxRetainedEntries = 64;

}  // namespace

void SendQueue::push(std::string header, Frame frame) {
  entries_.push_back({std::move(header), std::move(frame)});
  bytes_ += entries_.back().size();
}

bool SendQueue::writeTo(int socket) {
  while (!empty()) {
    std::array<os::Piece, os::kMaxPiecesPerSend> pieces;
    std::size_t count = 0;
    std::size_t offered = 0;
    std::size_t to_skip = written_;
    const auto offer = [&](const void* data, std::size_t size) {
      const std::size_t skipped = std::min(to_skip, size);
      to_skip -= skipped;
      offered += size - skipped;
      pieces[count++] = {static_cast<const char*>(data) + skipped, size - skipped};
    };
    for (std::size_t at = first_; at < entries_.size() && count + 2 <= pieces.size(); ++at) {
      const Entry& entry = entries_[at];
      offer(entry.header.data(), entry.header.size());
      if (entry.frame) offer(entry.frame->data(), entry.frame->size());
    }

    const std::ptrdiff_t written = os::sendTo(socket, std::span(pieces).first(count));
    if (written == os::kEnded) return false;
    drop(static_cast<std::size_t>(written));
    if (static_cast<std::size_t>(written) < offered) break;
  }
  return true;
}

void SendQueue::drop(std::size_t count) {
  bytes_ -= count;
  written_ += count;
  for (; first_ < entries_.size() && written_ >= entries_[first_].size(); ++first_) {
    written_ -= entries_[first_].size();
    entries_[first_].frame.reset();
  }
  if (first_ < frames()) return;
  entries_.erase(entries_.begin(), entries_.begin() + static_cast<std::ptrdiff_t>(first_));
  first_ = 0;
  if (entries_.empty() && entries_.capacity() > kMaxRetainedEntries) entries_.shrink_to_fit();
}

}  // namespace headrace
