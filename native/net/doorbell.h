#pragma once

#include <atomic>

#include "os/socket.h"

namespace headrace {

// Wakes a thread that polls. Rings that come before it has answered cost nothing.
class Doorbell {
 public:
  int descriptor() const { return pipe_.reader.get(); }

  void ring() {
    if (!rung_.exchange(true)) os::writeByte(pipe_);
  }

  // Call it before looking for the work that was rung for.
  void answer() {
    os::readByte(pipe_);
    rung_ = false;
  }

 private:
  const os::WakePipe pipe_ = os::openWakePipe();
  std::atomic<bool> rung_ = false;
};

}  // namespace headrace
