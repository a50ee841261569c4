#pragma once

#include <cstddef>
#include <cstdint>
#include <string>
#include <vector>

#include "wire/batch_writer.h"

namespace headrace {

// What waits to be written to one socket. It shares frames, and does not copy them.
class SendQueue {
 public:
  // `frame` may be null.
  void push(std::string header, Frame frame);
  // Writes until the queue is empty or the socket is full. False means that the socket has failed.
  bool writeTo(int socket);

  bool empty() const { return bytes_ == 0; }
  std::size_t frames() const { return entries_.size() - first_; }
  std::uint64_t bytes() const { return bytes_; }

 private:
  struct Entry {
    std::string header;
    Frame frame;

    std::size_t size() const { return header.size() + (frame ? frame->size() : 0); }
  };

  void drop(std::size_t count);

  // Not a deque, which would allocate every few frames.
  std::vector<Entry> entries_;
  std::size_t first_ = 0;
  // How much of the first entry has been written.
  std::size_t written_ = 0;
  std::uint64_t bytes_ = 0;
};

}  // namespace headrace
