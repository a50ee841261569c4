#pragma once

#include <cstdint>

namespace headrace {

template <typename T>
struct Hook {
  T* previous = nullptr;
  T* next = nullptr;

  bool linked() const { return next != nullptr; }
};

// An intrusive list that owns nothing. It is circular, so that an empty one costs one pointer and
// a count: there may be millions.
template <typename T, Hook<T> T::*hook>
class List {
 public:
  class Iterator {
   public:
    Iterator(const List* list, T* item) : list_(list), item_(item) {}
    T& operator*() const { return *item_; }
    void operator++() { item_ = list_->next(*item_); }
    bool operator!=(const Iterator& other) const { return item_ != other.item_; }

   private:
    const List* list_;
    T* item_;
  };

  List() = default;
  List(const List&) = delete;
  List& operator=(const List&) = delete;

  bool empty() const { return head_ == nullptr; }
  std::uint32_t size() const { return size_; }
  T* front() const { return head_; }
  T* back() const { return head_ ? (head_->*hook).previous : nullptr; }
  T* next(const T& item) const { return (item.*hook).next == head_ ? nullptr : (item.*hook).next; }

  // The loop's body must not remove the current item.
  Iterator begin() const { return {this, head_}; }
  Iterator end() const { return {this, nullptr}; }

  void pushBack(T& item) { insertBefore(nullptr, item); }

  // A null position is the end.
  void insertBefore(T* position, T& item) {
    ++size_;
    if (!head_) {
      item.*hook = {&item, &item};
      head_ = &item;
      return;
    }
    T* following = position ? position : head_;
    T* preceding = (following->*hook).previous;
    item.*hook = {preceding, following};
    (preceding->*hook).next = &item;
    (following->*hook).previous = &item;
    if (position == head_) head_ = &item;
  }

  void remove(T& item) {
    const Hook<T> links = item.*hook;
    (links.previous->*hook).next = links.next;
    (links.next->*hook).previous = links.previous;
    if (head_ == &item) head_ = links.next == &item ? nullptr : links.next;
    item.*hook = {};
    --size_;
  }

  // Moves the first item to the end. There must be one.
  void rotate() { head_ = (head_->*hook).next; }
  // Moves the items before this one to the end.
  void rotateTo(T& item) { head_ = &item; }

  T* popFront() {
    T* item = head_;
    if (item) remove(*item);
    return item;
  }

 private:
  T* head_ = nullptr;
  std::uint32_t size_ = 0;
};

}  // namespace headrace
