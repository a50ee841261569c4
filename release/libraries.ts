// How each library is compiled. The macros stand in for its configure step, which would have to run
// programs on the target.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT, writeText } from "./commands";
import { LIBSODIUM, LIBZMQ, pathIn, SQLITE } from "./sources";
import { codeOf, type Target } from "./targets";
import { defines, filesIn, INCLUDE, joinFiles, type Unit } from "./units";

/** For all code that includes their headers. */
export const LIBRARY_FLAGS = [
  ...defines("ZMQ_STATIC ZMQ_NO_EXPORT SODIUM_STATIC"),
  ...[
    INCLUDE,
    pathIn(LIBZMQ, "include"),
    pathIn(LIBSODIUM, "src/libsodium/include"),
    pathIn(SQLITE),
  ].flatMap((folder) => ["-isystem", folder]),
];

export function writeLibraryHeaders(): void {
  writeText(join(INCLUDE, "platform.hpp"), "");
  const version = readFileSync(pathIn(LIBSODIUM, "builds/msvc/version.h"), "utf8");
  writeText(pathIn(LIBSODIUM, "src/libsodium/include/sodium/version.h"), version);
}

function libzmq(target: Target): Unit[] {
  const everywhere = `ZMQ_HAVE_CURVE ZMQ_USE_LIBSODIUM ZMQ_USE_CV_IMPL_STL11 ZMQ_POLL_BASED_ON_POLL
    ZMQ_HAVE_NOEXCEPT HAVE_STRNLEN ZMQ_CACHELINE_SIZE=64`;
  const unix = `ZMQ_HAVE_IPC ZMQ_HAVE_STRUCT_SOCKADDR_UN ZMQ_HAVE_UIO ZMQ_HAVE_IFADDRS HAVE_FORK
    HAVE_MKDTEMP HAVE_CLOCK_GETTIME HAVE_IF_NAMETOINDEX HAVE_POSIX_MEMALIGN ZMQ_HAVE_O_CLOEXEC
    ZMQ_HAVE_SO_KEEPALIVE ZMQ_HAVE_TCP_KEEPCNT ZMQ_HAVE_TCP_KEEPINTVL`;
  const own = {
    linux: `${unix} ZMQ_HAVE_LINUX ZMQ_IOTHREAD_POLLER_USE_EPOLL ZMQ_IOTHREAD_POLLER_USE_EPOLL_CLOEXEC
      ZMQ_HAVE_EVENTFD ZMQ_HAVE_EVENTFD_CLOEXEC ZMQ_HAVE_SOCK_CLOEXEC ZMQ_HAVE_TCP_KEEPIDLE
      ZMQ_HAVE_PTHREAD_SETNAME_2 ${target.triple.includes("musl") ? "ZMQ_HAVE_STRLCPY" : ""}`,
    macos: target.imitates
      ? `${unix} ZMQ_HAVE_LINUX ZMQ_IOTHREAD_POLLER_USE_POLL`
      : `${unix} ZMQ_HAVE_OSX ZMQ_IOTHREAD_POLLER_USE_KQUEUE ZMQ_HAVE_TCP_KEEPALIVE ZMQ_HAVE_STRLCPY`,
    windows: "ZMQ_HAVE_WINDOWS ZMQ_HAVE_MINGW32 ZMQ_IOTHREAD_POLLER_USE_EPOLL",
  }[codeOf(target)];
  const file = joinFiles("libzmq.cpp", filesIn(pathIn(LIBZMQ, "src"), /^(?!wss?_).*\.cpp$/));
  const flags = ["-std=c++17", "-O2", ...defines(`${everywhere} ${own}`)];
  if (target.system !== "windows") {
    return [{ file, flags: [...flags, "-include", join(ROOT, "native/os/libzmq_accept.h")] }];
  }
  return [
    { file, flags },
    { file: pathIn(LIBZMQ, "external/wepoll/wepoll.c"), flags: ["-O2"] },
  ];
}

/** It chooses among its vector code as it starts, by what the processor has. */
function libsodium({ system, triple }: Target): Unit[] {
  const everywhere = `CONFIGURED _GNU_SOURCE NATIVE_LITTLE_ENDIAN HAVE_TI_MODE HAVE_INLINE_ASM
    HAVE_ATOMIC_OPS HAVE_GCC_MEMORY_FENCES`;
  const unix = `TLS=_Thread_local HAVE_PTHREAD HAVE_WEAK_SYMBOLS HAVE_GETPID HAVE_SYSCONF
    HAVE_SYS_RANDOM_H`;
  const own = {
    linux: `${unix} ASM_HIDE_SYMBOL=.hidden HAVE_GETRANDOM HAVE_SYS_AUXV_H HAVE_GETAUXVAL`,
    macos: `${unix} ASM_HIDE_SYMBOL=.private_extern HAVE_GETENTROPY`,
    windows: "",
  }[system];
  const vectors = triple.startsWith("x86_64")
    ? `HAVE_CPUID HAVE_XGETBV_ASM HAVE_MMINTRIN_H HAVE_EMMINTRIN_H HAVE_PMMINTRIN_H HAVE_TMMINTRIN_H
      HAVE_SMMINTRIN_H HAVE_AVXINTRIN_H HAVE_AVX2INTRIN_H HAVE_AVX512FINTRIN_H HAVE_WMMINTRIN_H
      ${system === "windows" ? "" : "HAVE_AMD64_ASM HAVE_AVX_ASM"}`
    : "HAVE_ARMCRYPTO";
  const flags = [
    ...["-O3", "-fno-strict-aliasing", "-fwrapv", "-flax-vector-conversions"],
    ...["-I", pathIn(LIBSODIUM, "src/libsodium/include/sodium")],
    ...defines(`${everywhere} ${own} ${vectors}`),
  ];
  return filesIn(pathIn(LIBSODIUM, "src/libsodium"), /\.[cS]$/).map((file) => ({ file, flags }));
}

function sqlite(target: Target): Unit[] {
  const everywhere = `SQLITE_THREADSAFE=1 SQLITE_DEFAULT_MEMSTATUS=0 SQLITE_OMIT_LOAD_EXTENSION
    SQLITE_OMIT_DEPRECATED SQLITE_OMIT_JSON`;
  const own = {
    linux: "HAVE_FDATASYNC HAVE_POSIX_FALLOCATE",
    // Linux refuses macOS's number for a full sync, and `fsync` then follows.
    macos: `SQLITE_ENABLE_LOCKING_STYLE=0 ${target.imitates ? "F_FULLFSYNC=51" : ""}`,
    windows: "SQLITE_WIN32_MAX_PATH_CHARS=4096",
  }[codeOf(target)];
  return [
    { file: pathIn(SQLITE, "sqlite3.c"), flags: ["-O2", ...defines(`${everywhere} ${own}`)] },
  ];
}

export function libraryUnits(target: Target): Unit[] {
  return [...sqlite(target), ...libzmq(target), ...libsodium(target)].map(({ file, flags }) => ({
    file,
    // Their warnings are not ours to mend.
    flags: [...flags, "-w", ...LIBRARY_FLAGS],
  }));
}
