#pragma once

#include <functional>
#include <string>
#include <system_error>
#include <vector>

#include "core/values/millis.h"
#include "os/ipc_listener.h"

namespace headrace {

// An ipc address was found without its file.
struct PathNews {
  std::string address;
  // Why it has none yet, or nothing if the broker listens there again.
  std::error_code failure;
};

// Keeps ipc listeners reachable when their files are deleted, as a cleaner of /tmp may do.
class PathKeeper {
 public:
  // `restore` throws std::system_error if it cannot give the listener its path back.
  void keep(std::string address, const os::IpcListener& listener, std::function<void()> restore);
  // Call it in each turn. It seldom looks, and tells of a failure that lasts only once.
  std::vector<PathNews> check(Millis now);

 private:
  struct Kept {
    std::string address;
    const os::IpcListener* listener;
    std::function<void()> restore;
    std::error_code failure = {};
  };

  std::vector<Kept> kept_;
  Millis next_check_at_ = 0;
};

}  // namespace headrace
