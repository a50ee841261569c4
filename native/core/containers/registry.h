#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <string_view>
#include <unordered_map>
#include <utility>
#include <vector>

namespace headrace {

// Owns objects. Each keeps one slot for life, so a slot number is a stable cursor.
template <typename T>
class SlotTable {
 public:
  T& add(std::unique_ptr<T> item) {
    if (free_slots_.empty()) {
      free_slots_.push_back(static_cast<std::uint32_t>(slots_.size()));
      slots_.emplace_back();
    }
    T& added = *item;
    added.slot = free_slots_.back();
    free_slots_.pop_back();
    slots_[added.slot] = std::move(item);
    return added;
  }

  void erase(T& item) {
    free_slots_.push_back(item.slot);
    slots_[item.slot].reset();
  }

  std::size_t size() const { return slots_.size() - free_slots_.size(); }
  std::size_t slotCount() const { return slots_.size(); }
  // Null for a free slot.
  T* at(std::size_t slot) const { return slots_[slot].get(); }

 private:
  std::vector<std::unique_ptr<T>> slots_;
  std::vector<std::uint32_t> free_slots_;
};

// A slot table whose objects have names of their own.
template <typename T>
class Registry {
 public:
  T* find(std::string_view name) const {
    const auto found = index_.find(name);
    return found == index_.end() ? nullptr : found->second;
  }

  T& add(std::unique_ptr<T> item) {
    T& added = slots_.add(std::move(item));
    index_.emplace(added.name, &added);
    return added;
  }

  void erase(T& item) {
    index_.erase(item.name);
    slots_.erase(item);
  }

  std::size_t size() const { return index_.size(); }
  const SlotTable<T>& slots() const { return slots_; }

 private:
  std::unordered_map<std::string_view, T*> index_;
  SlotTable<T> slots_;
};

}  // namespace headrace
