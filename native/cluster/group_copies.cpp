#include "cluster/group_copies.h"

#include <algorithm>

namespace headrace {

void GroupCopies::addHolder(std::string_view pattern, PeerNumber peer) {
  const auto [entry, is_new] = holders_.try_emplace(std::string(pattern));
  entry->second.push_back(peer);
  if (is_new && pattern.ends_with('*')) ++prefix_lengths_[pattern.size() - 1];
}

void GroupCopies::removeHolder(std::string_view pattern, PeerNumber peer) {
  const auto found = holders_.find(pattern);
  if (found == holders_.end()) return;
  std::vector<PeerNumber>& peers = found->second;
  if (const auto one = std::find(peers.begin(), peers.end(), peer); one != peers.end())
    peers.erase(one);
  if (!peers.empty()) return;
  holders_.erase(found);
  if (pattern.ends_with('*') && --prefix_lengths_[pattern.size() - 1] == 0)
    prefix_lengths_.erase(pattern.size() - 1);
}

const std::vector<PeerNumber>& GroupCopies::holdersOf(std::string_view group) {
  const auto add = [this](std::string_view pattern) {
    const auto entry = holders_.find(pattern);
    if (entry != holders_.end())
      found_.insert(found_.end(), entry->second.begin(), entry->second.end());
  };
  found_.clear();
  add(group);
  for (const auto& prefix : prefix_lengths_) {
    if (prefix.first <= group.size()) add(std::string(group.substr(0, prefix.first)) + '*');
  }
  std::sort(found_.begin(), found_.end());
  found_.erase(std::unique(found_.begin(), found_.end()), found_.end());
  if (found_.size() > 1) std::erase(found_, kUnknownPeer);
  return found_;
}

}  // namespace headrace
