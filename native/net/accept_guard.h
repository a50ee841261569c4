#pragma once

#include <string>

namespace headrace {

// When the process has no descriptor left, libzmq aborts on an ipc accept and spins on a tcp one.
// This makes it turn the connection away instead. It acts once, and only on 64-bit Linux. Returns
// why it failed there, or nothing.
std::string guardAccepts();

// Throws std::system_error unless this many descriptors are free. libzmq aborts if it runs out
// while it starts its threads.
void requireSpareDescriptors(int count);

}  // namespace headrace
