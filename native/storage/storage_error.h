#pragma once

#include <cstdint>
#include <stdexcept>
#include <string>

namespace headrace {

// Its text is the cause alone, as a clause. Whoever reports it names the directory and the remedy.
class StorageError : public std::runtime_error {
 public:
  enum class Kind : std::uint8_t {
    InUse,
    Damaged,
    NewerFormat,
    // It cannot be read or written, or holds something else.
    Unusable,
    Full,
  };

  StorageError(Kind kind, const std::string& cause) : std::runtime_error(cause), kind_(kind) {}
  Kind kind() const { return kind_; }

 private:
  Kind kind_;
};

inline void requireIntact(bool is_intact, const char* cause) {
  if (!is_intact) throw StorageError(StorageError::Kind::Damaged, cause);
}

// Returns false if it met damage.
template <typename Work>
bool withoutDamage(Work work) {
  try {
    work();
    return true;
  } catch (const StorageError& error) {
    if (error.kind() != StorageError::Kind::Damaged) throw;
    return false;
  }
}

// A full disk is no failure of this work.
template <typename Work>
void unlessFull(const Work& work) {
  try {
    work();
  } catch (const StorageError& error) {
    if (error.kind() != StorageError::Kind::Full) throw;
  }
}

}  // namespace headrace
