#include "net/path_keeper.h"

#include <utility>

namespace headrace {
namespace {

// An idle broker has a turn this often anyway, so the checks need not wake it.
constexpr Millis kPathCheckMs = 500;

}  // namespace

void PathKeeper::keep(std::string address, const os::IpcListener& listener,
                      std::function<void()> restore) {
  kept_.push_back({std::move(address), &listener, std::move(restore)});
}

std::vector<PathNews> PathKeeper::check(Millis now) {
  if (now < next_check_at_) return {};
  next_check_at_ = now + kPathCheckMs;
  std::vector<PathNews> news;
  for (Kept& kept : kept_) {
    const bool has_path = kept.listener->hasPath();
    if (has_path && !kept.failure) continue;
    std::error_code failure;
    try {
      if (!has_path) kept.restore();
    } catch (const std::system_error& error) {
      failure = error.code();
    }
    if (!failure || failure != kept.failure) news.push_back({kept.address, failure});
    kept.failure = failure;
  }
  return news;
}

}  // namespace headrace
