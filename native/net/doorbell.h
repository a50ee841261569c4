#pragma once

#include <fcntl.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <tuple>

#include "net/descriptor.h"

namespace headrace {

// Wakes a thread that polls. Rings that come before it has answered cost nothing.
class Doorbell {
 public:
  Doorbell() {
    std::array<int, 2> ends{-1, -1};
    const int result = pipe(ends.data());
    reader_ = Descriptor(result == 0 ? ends[0] : -1, "open a pipe");
    writer_ = Descriptor(ends[1], "open a pipe");
    for (const int end : ends) {
      fcntl(end, F_SETFL, O_NONBLOCK);
      fcntl(end, F_SETFD, FD_CLOEXEC);
    }
  }

  int descriptor() const { return reader_.get(); }

  void ring() {
    if (!rung_.exchange(true)) std::ignore = write(writer_.get(), "", 1);
  }

  // Call it before looking for the work that was rung for.
  void answer() {
    char byte = 0;
    std::ignore = read(reader_.get(), &byte, 1);
    rung_ = false;
  }

 private:
  Descriptor reader_;
  Descriptor writer_;
  std::atomic<bool> rung_ = false;
};

}  // namespace headrace
