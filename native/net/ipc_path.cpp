#include "net/ipc_path.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>

#include <chrono>
#include <filesystem>
#include <thread>

namespace headrace {
namespace {

constexpr int kLockTries = 200;

Descriptor unixSocket() {
  Descriptor opened(socket(AF_UNIX, SOCK_STREAM, 0), "open a socket");
  fcntl(opened.get(), F_SETFL, O_NONBLOCK);
  fcntl(opened.get(), F_SETFD, FD_CLOEXEC);
  return opened;
}

// Brokers that start at once take turns, so that none mistakes another's new socket for a dead one.
Descriptor lockFolderOf(const std::string& path, const std::string& locked_folder) {
  const std::string folder = std::filesystem::path(path).parent_path();
  if (std::error_code ignored; std::filesystem::equivalent(folder, locked_folder, ignored))
    return {};
  Descriptor lock(open(folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC), "open " + folder);
  for (int tries = 1; flock(lock.get(), LOCK_EX | LOCK_NB) != 0; ++tries) {
    if (errno != EWOULDBLOCK || tries == kLockTries) throw systemError("lock " + folder);
    std::this_thread::sleep_for(std::chrono::milliseconds(5));
  }
  return lock;
}

void removeIfDead(const sockaddr_un& address) {
  struct stat status {};
  if (lstat(address.sun_path, &status) != 0 || !S_ISSOCK(status.st_mode)) return;
  const Descriptor probe = unixSocket();
  if (connect(probe.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0 &&
      errno == ECONNREFUSED) {
    unlink(address.sun_path);
  }
}

}  // namespace

IpcPath::IpcPath(std::string path, mode_t mode, const std::string& locked_folder)
    : path_(std::move(path)), listener_(unixSocket()) {
  sockaddr_un address{};
  address.sun_family = AF_UNIX;
  if (path_.size() >= sizeof address.sun_path) throw systemError("bind", ENAMETOOLONG);
  path_.copy(address.sun_path, path_.size());

  const Descriptor lock = lockFolderOf(path_, locked_folder);
  removeIfDead(address);
  if (bind(listener_.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address) != 0) {
    throw systemError("bind");
  }
  // Nobody can connect before `listen`, so the socket is never more open than `mode`.
  struct stat status {};
  if (chmod(path_.c_str(), mode) != 0 || lstat(path_.c_str(), &status) != 0 ||
      listen(listener_.get(), SOMAXCONN) != 0) {
    const int cause = errno;
    unlink(path_.c_str());
    throw systemError("listen", cause);
  }
  inode_ = status.st_ino;
}

IpcPath::~IpcPath() {
  struct stat status {};
  if (lstat(path_.c_str(), &status) == 0 && status.st_ino == inode_) unlink(path_.c_str());
}

}  // namespace headrace
