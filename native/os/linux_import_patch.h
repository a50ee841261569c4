#pragma once

#include <string>
#include <string_view>

// Only a build against the system's shared libzmq needs this.
#if defined(__linux__) && defined(__LP64__) && !defined(ZMQ_STATIC)
#define HEADRACE_CAN_PATCH_IMPORTS

namespace headrace::os {

// Makes the loaded ELF object that contains `address`, and no other, call `replacement` in place of
// the function that it imports as `name`. Every page ends with the protection that it had. Returns
// why that failed, or nothing.
std::string redirectImport(const void* address, std::string_view name, void* replacement);

}  // namespace headrace::os

#endif
