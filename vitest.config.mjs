import { defineConfig } from "vitest/config";

// test/platforms/machines.mjs sets this for an emulated processor.
const slowdown = Number(process.env.SLOWDOWN ?? 1);

export default defineConfig({
  test: {
    include: ["test/**/*.test.ts"],
    // Limits for a hang, not measures of speed.
    testTimeout: 90_000 * slowdown,
    hookTimeout: 90_000 * slowdown,
    maxWorkers: 3,
    // The tests load the built package as Node does, so that there is one copy of each class.
    server: { deps: { external: [/\/dist\//] } },
  },
});
