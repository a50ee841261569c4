// What the broker needs of the process that hosts it.
#pragma once

#include <string>

namespace headrace::os {

// Keeps the addon loaded after the worker thread that loaded it has ended. It holds state for the
// whole process, and a shared libzmq calls into it.
void pinAddon();

// On this thread, and on those that it starts.
void blockSignals();

// Gives the allocator's free memory back to the system, if it does not do so itself.
void trimHeap();

// Throws std::system_error unless this many descriptors are free. libzmq aborts if it runs out
// while it starts its threads.
void requireSpareDescriptors(int count);

// When the process has no descriptor left, libzmq aborts on an ipc accept and spins on a tcp one.
// This makes it turn the connection away instead. It acts once, on a libzmq that is linked
// statically, or a shared one on 64-bit Linux. Returns why it failed, or nothing.
std::string guardAccepts();

}  // namespace headrace::os
