#include "net/accept_guard.h"

#include <fcntl.h>

#include <vector>

#include "net/descriptor.h"

#ifdef __linux__
#include <dlfcn.h>
#include <link.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <zmq.h>

#include <chrono>
#include <cstdint>
#include <mutex>
#include <span>
#include <string_view>
#include <thread>
#endif

namespace headrace {
namespace {

int openPlaceholder() { return open("/dev/null", O_RDONLY | O_CLOEXEC); }

#if defined(__linux__) && defined(__LP64__)

// Both outlive every thread of libzmq, so neither is ever destroyed.
std::mutex& reserve_mutex = *new std::mutex;
int reserve = -1;

int guardedAccept(int listener, sockaddr* address, socklen_t* size, int flags) {
  const int accepted = accept4(listener, address, size, flags);
  if (accepted >= 0 || errno != EMFILE) return accepted;

  const std::lock_guard lock(reserve_mutex);
  if (reserve >= 0) close(reserve);
  const int unwanted = accept4(listener, nullptr, nullptr, SOCK_CLOEXEC);
  if (unwanted >= 0) {
    close(unwanted);
  } else {
    // Another thread took the reserve. The listener stays readable, so do not spin on it.
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
  }
  reserve = openPlaceholder();
  errno = ECONNABORTED;
  return -1;
}

template <typename T>
T* at(std::uintptr_t address) {
  return reinterpret_cast<T*>(address);  // NOLINT(performance-no-int-to-ptr): ELF gives integers
}

// The accept happens on libzmq's own thread, with no hook before it, and a reserve cannot help a
// call that aborts. So libzmq's import of accept4, and only libzmq's, is pointed at the guard.
void redirectAccept(const link_map& library) {
  const auto entry = [&](Elf64_Sxword tag) -> std::uintptr_t {
    for (const Elf64_Dyn* item = library.l_ld; item->d_tag != DT_NULL; ++item) {
      if (item->d_tag == tag) return item->d_un.d_val;
    }
    return 0;
  };
  // glibc makes these addresses absolute when it loads a library; musl does not.
  const auto address = [&](Elf64_Sxword tag) {
    return entry(tag) < library.l_addr ? entry(tag) + library.l_addr : entry(tag);
  };
  const auto* symbols = at<const Elf64_Sym>(address(DT_SYMTAB));
  const auto* names = at<const char>(address(DT_STRTAB));
  const auto page = static_cast<std::uintptr_t>(sysconf(_SC_PAGESIZE));

  for (const auto& [table, bytes] : {std::pair{DT_JMPREL, DT_PLTRELSZ}, {DT_RELA, DT_RELASZ}}) {
    for (const Elf64_Rela& import :
         std::span(at<const Elf64_Rela>(address(table)), entry(bytes) / sizeof(Elf64_Rela))) {
      const std::string_view name = names + symbols[ELF64_R_SYM(import.r_info)].st_name;
      const std::uintptr_t slot = library.l_addr + import.r_offset;
      if (name == "accept4" &&
          mprotect(at<void>(slot - slot % page), page, PROT_READ | PROT_WRITE) == 0) {
        *at<decltype(&guardedAccept)>(slot) = &guardedAccept;
      }
    }
  }
}

void install() {
  reserve = openPlaceholder();
  // A string of libzmq's own lies inside it wherever it was loaded from.
  Dl_info library{};
  if (dladdr(zmq_strerror(ETERM), &library) == 0) return;
  void* handle = dlopen(library.dli_fname, RTLD_NOW | RTLD_NOLOAD);
  link_map* map = nullptr;
  if (handle && dlinfo(handle, RTLD_DI_LINKMAP, &map) == 0) redirectAccept(*map);
}

#else

void install() {}

#endif

}  // namespace

void guardAccepts() { [[maybe_unused]] static const bool installed = (install(), true); }

void requireSpareDescriptors(int count) {
  std::vector<Descriptor> held;
  held.reserve(static_cast<std::size_t>(count));
  for (int index = 0; index < count; ++index) held.emplace_back(openPlaceholder(), "open sockets");
}

}  // namespace headrace
