// What runs each platform's Node here. setup-machines.sh installs them.
import { join } from "node:path";
import { fileURLToPath } from "node:url";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));

const launcher = (name) => join(ROOT, "build/machines", name, "node");

function linux(name, cpu, libc) {
  const preload = JSON.stringify(join(ROOT, "test/platforms/fixtures/emulated.cjs"));
  const env = {
    EMULATED_NODE: launcher(name),
    NODE_OPTIONS: `--require ${preload}`,
    // Under qemu, Node takes seconds to start.
    SLOWDOWN: cpu === "arm64" ? "10" : "1",
  };
  return { name, node: launcher(name), env, npm: [`--cpu=${cpu}`, `--libc=${libc}`] };
}

export const THIS_MACHINE = { name: "native", node: process.execPath, env: {}, npm: [] };

export const MACOS_ON_LINUX = {
  ...THIS_MACHINE,
  name: "macos-on-linux",
  env: { HEADRACE_ADDON: join(ROOT, "build/release/macos-on-linux/headrace.node") },
};

export const MACHINES = [
  { ...THIS_MACHINE, name: "linux-x64" },
  MACOS_ON_LINUX,
  linux("linux-x64-musl", "x64", "musl"),
  {
    name: "win32-x64",
    node: launcher("win32-x64"),
    env: { ACCESS_LIST: join(ROOT, "build/machines/win32-x64/bin/access-list.exe"), IN_WINE: "1" },
    npm: ["--os=win32", "--cpu=x64"],
  },
  linux("linux-arm64", "arm64", "glibc"),
  linux("linux-arm64-musl", "arm64", "musl"),
];
