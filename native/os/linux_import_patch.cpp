#include "os/linux_import_patch.h"

#ifdef HEADRACE_CAN_PATCH_IMPORTS

#include <link.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cstdint>
#include <span>
#include <utility>
#include <vector>

#include "os/posix.h"

namespace headrace::os {
namespace {

template <typename T>
T* at(std::uintptr_t address) {
  return reinterpret_cast<T*>(address);  // NOLINT(performance-no-int-to-ptr): ELF gives integers
}

std::uintptr_t pageOf(std::uintptr_t address) {
  return address - address % static_cast<std::uintptr_t>(sysconf(_SC_PAGESIZE));
}

struct LoadedObject {
  std::uintptr_t base = 0;
  std::span<const Elf64_Phdr> segments = {};

  const Elf64_Phdr* segmentAt(Elf64_Word type, std::uintptr_t address) const {
    for (const Elf64_Phdr& segment : segments) {
      if (segment.p_type == type && address - (base + segment.p_vaddr) < segment.p_memsz) {
        return &segment;
      }
    }
    return nullptr;
  }

  // 0 if the dynamic section has no such entry.
  std::uintptr_t dynamicValue(Elf64_Sxword tag) const {
    for (const Elf64_Phdr& segment : segments) {
      if (segment.p_type != PT_DYNAMIC) continue;
      for (const auto* item = at<const Elf64_Dyn>(base + segment.p_vaddr); item->d_tag != DT_NULL;
           ++item) {
        if (item->d_tag == tag) return item->d_un.d_val;
      }
    }
    return 0;
  }

  // glibc makes these addresses absolute when it loads a library; musl does not.
  std::uintptr_t dynamicAddress(Elf64_Sxword tag) const {
    const std::uintptr_t value = dynamicValue(tag);
    return value < base ? value + base : value;
  }

  // The loader makes the RELRO segment read-only, except for a last page that it only partly fills.
  int protectionAt(std::uintptr_t address) const {
    const Elf64_Phdr* relro = segmentAt(PT_GNU_RELRO, address);
    if (relro && address < pageOf(base + relro->p_vaddr + relro->p_memsz)) return PROT_READ;
    const Elf64_Word flags = segmentAt(PT_LOAD, address)->p_flags;
    return PROT_READ | ((flags & PF_W) != 0 ? PROT_WRITE : 0) |
           ((flags & PF_X) != 0 ? PROT_EXEC : 0);
  }
};

// It has no segments if nothing is loaded there.
LoadedObject objectAt(const void* address) {
  struct Search {
    std::uintptr_t address;
    LoadedObject found;
  } search{reinterpret_cast<std::uintptr_t>(address), {}};
  dl_iterate_phdr(
      [](dl_phdr_info* info, std::size_t /*size*/, void* context) {
        Search& own = *static_cast<Search*>(context);
        const LoadedObject object{info->dlpi_addr, {info->dlpi_phdr, info->dlpi_phnum}};
        if (!object.segmentAt(PT_LOAD, own.address)) return 0;
        own.found = object;
        return 1;
      },
      &search);
  return search.found;
}

// Where the object keeps the address of an imported function.
std::vector<std::uintptr_t> slotsOf(const LoadedObject& object, std::string_view name) {
  const auto* symbols = at<const Elf64_Sym>(object.dynamicAddress(DT_SYMTAB));
  const auto* names = at<const char>(object.dynamicAddress(DT_STRTAB));
  std::vector<std::uintptr_t> slots;
  for (const auto& [table, bytes] : {std::pair{DT_JMPREL, DT_PLTRELSZ}, {DT_RELA, DT_RELASZ}}) {
    for (const Elf64_Rela& relocation :
         std::span(at<const Elf64_Rela>(object.dynamicAddress(table)),
                   object.dynamicValue(bytes) / sizeof(Elf64_Rela))) {
      if (name == names + symbols[ELF64_R_SYM(relocation.r_info)].st_name) {
        slots.push_back(object.base + relocation.r_offset);
      }
    }
  }
  return slots;
}

bool protectPageOf(std::uintptr_t slot, int protection) {
  // A pointer is aligned, so it lies in one page, and mprotect rounds the length up to that.
  return mprotect(at<void>(pageOf(slot)), 1, protection) == 0;
}

}  // namespace

std::string redirectImport(const void* address, std::string_view name, void* replacement) {
  const LoadedObject object = objectAt(address);
  if (object.segments.empty()) return "the library is not among those loaded";
  const std::vector<std::uintptr_t> slots = slotsOf(object, name);
  if (slots.empty()) return "the library does not import " + std::string(name);
  for (const std::uintptr_t slot : slots) {
    const int protection = object.protectionAt(slot);
    const bool read_only = (protection & PROT_WRITE) == 0;
    if (read_only && !protectPageOf(slot, protection | PROT_WRITE)) {
      return systemError("make the library's imports writable").what();
    }
    *at<void*>(slot) = replacement;
    if (read_only && !protectPageOf(slot, protection)) {
      return systemError("make the library's imports read-only again").what();
    }
  }
  return {};
}

}  // namespace headrace::os

#endif
