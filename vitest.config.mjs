import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    include: ["test/**/*.test.ts"],
    // Limits for a hang, not measures of speed.
    testTimeout: 90_000,
    hookTimeout: 90_000,
    maxWorkers: 3,
    // The tests load the built package as Node does, so that there is one copy of each class.
    server: { deps: { external: [/\/dist\//] } },
  },
});
