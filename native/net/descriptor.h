#pragma once

#include <unistd.h>

#include <cerrno>
#include <string>
#include <system_error>
#include <utility>

namespace headrace {

inline std::system_error systemError(const std::string& action, int number = errno) {
  return {number, std::generic_category(), action};
}

// Owns a file descriptor.
class Descriptor {
 public:
  Descriptor() = default;
  // Takes the result of the system call that opened it, and throws if that failed.
  Descriptor(int number, const std::string& action) : number_(number) {
    if (number < 0) throw systemError(action);
  }
  Descriptor(Descriptor&& other) noexcept : number_(other.release()) {}
  Descriptor& operator=(Descriptor&& other) noexcept {
    std::swap(number_, other.number_);
    return *this;
  }
  ~Descriptor() {
    if (number_ >= 0) close(number_);
  }

  int get() const { return number_; }
  int release() { return std::exchange(number_, -1); }

 private:
  int number_ = -1;
};

}  // namespace headrace
