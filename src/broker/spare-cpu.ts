import { readFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { posix } from "node:path";

/** Empty on a system that lacks the file, or where the process may not read it. */
function read(path: string): string {
  try {
    return readFileSync(path, "utf8");
  } catch {
    return "";
  }
}

/** Whether one of Linux's control groups rations this process's CPU time. Tests give `root`. */
export function hasCpuQuota(root = ""): boolean {
  const groups = read(`${root}/proc/self/cgroup`).matchAll(/^\d+:([^:\n]*):(\/.*)$/gm);
  for (const [, controllers = "", group = ""] of groups) {
    // Version 2 names no controllers.
    if (controllers && !controllers.split(",").includes("cpu")) continue;
    const [mount, file] = controllers ? ["/cpu", "cpu.cfs_quota_us"] : ["", "cpu.max"];
    // A parent's quota binds too, and a container may see its own group as the root.
    for (let folder = group; ; folder = posix.dirname(folder)) {
      if (/^\d/.test(read(`${root}/sys/fs/cgroup${mount}${folder}/${file}`))) return true;
      if (folder === "/") break;
    }
  }
  return false;
}

/** Without it, a broker that polls would use time that its clients need. */
export function hasSpareCpu(): boolean {
  return availableParallelism() > 1 && !(process.platform === "linux" && hasCpuQuota());
}
