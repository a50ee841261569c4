import { defineConfig } from "vitest/config";

// run.mjs runs these, since they need a release.
export default defineConfig({
  test: { include: ["test/platforms/*.check.ts"], testTimeout: 90_000, hookTimeout: 90_000 },
});
