import { existsSync, readFileSync } from "node:fs";

/** By what this process has loaded, since a machine can have both C libraries. */
function usesMusl(): boolean {
  try {
    return !/\/libc(\.so\.6|-[\d.]+\.so)/.test(readFileSync("/proc/self/maps", "latin1"));
  } catch {
    return existsSync("/etc/alpine-release");
  }
}

/** The name of this platform's folder in `prebuilds`, such as linux-x64 or linux-arm64-musl. */
export function platformName(): string {
  const { platform, arch } = process;
  return `${platform}-${arch}${platform === "linux" && usesMusl() ? "-musl" : ""}`;
}
