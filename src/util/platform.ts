import { readFileSync } from "node:fs";

/** By what this process has loaded, since a machine can have both C libraries. */
export function usesMusl(): boolean {
  try {
    return !/\/libc(\.so\.6|-[\d.]+\.so)/.test(readFileSync("/proc/self/maps", "latin1"));
  } catch {
    // Slower, but it reads no file, which Node's permission model may forbid.
    const { header } = process.report.getReport() as { header: { glibcVersionRuntime?: string } };
    return header.glibcVersionRuntime === undefined;
  }
}

/** The name of this platform's folder in `prebuilds`, such as linux-x64 or linux-arm64-musl. */
export function platformName(): string {
  const { platform, arch } = process;
  return `${platform}-${arch}${platform === "linux" && usesMusl() ? "-musl" : ""}`;
}
