export interface Target {
  /** Its folder in `prebuilds`, as src/util/platform.ts names it. */
  name: string;
  /** What zig calls it, with the oldest C library or system that it runs on. */
  triple: string;
  /** The system that runs it. */
  system: "linux" | "macos" | "windows";
  /** Whose code it has, in native/os and in the libraries, if not that system's. */
  imitates?: "macos";
}

export const TARGETS: Target[] = [
  { name: "linux-x64", triple: "x86_64-linux-gnu.2.28", system: "linux" },
  { name: "linux-x64-musl", triple: "x86_64-linux-musl", system: "linux" },
  { name: "linux-arm64", triple: "aarch64-linux-gnu.2.28", system: "linux" },
  { name: "linux-arm64-musl", triple: "aarch64-linux-musl", system: "linux" },
  { name: "darwin-arm64", triple: "aarch64-macos.11.0", system: "macos" },
  { name: "darwin-x64", triple: "x86_64-macos.11.0", system: "macos" },
  { name: "win32-x64", triple: "x86_64-windows-gnu", system: "windows" },
];

/** For tests alone. */
export const MACOS_ON_LINUX: Target = {
  name: "macos-on-linux",
  triple: "x86_64-linux-gnu.2.28",
  system: "linux",
  imitates: "macos",
};

export const codeOf = (target: Target): Target["system"] => target.imitates ?? target.system;
