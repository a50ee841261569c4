import js from "@eslint/js";
import { defineConfig } from "eslint/config";
import globals from "globals";
import typescript from "typescript-eslint";
import headrace from "./scripts/eslint-rules.mjs";

const TIMERS = ["setTimeout", "setInterval", "setImmediate", "queueMicrotask"];
const CLEARERS = ["clearTimeout", "clearInterval", "clearImmediate"];
const message = "An application's tests may fake this. Use src/util/timers.ts or clock.ts.";

export default defineConfig(
  { ignores: ["build", "dist", "src/*/generated"] },
  js.configs.recommended,
  typescript.configs.recommended,
  {
    files: ["src/**/*.ts", "bench/**/*.ts", "release/**/*.ts"],
    extends: [typescript.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    plugins: { headrace },
    rules: {
      "headrace/no-import-circles": "error",
      "headrace/no-raw-op-fields": "error",
      // An abort reason is the caller's own value, and is passed on as it is.
      "@typescript-eslint/prefer-promise-reject-errors": [
        "error",
        { allowThrowingUnknown: true, allowThrowingAny: true },
      ],
      "@typescript-eslint/explicit-function-return-type": ["error", { allowExpressions: true }],
    },
  },
  {
    files: [
      "src/wire/**",
      "src/cluster/ops/{forwarded,bridge,peer}-ops.ts",
      // These copy whole ops, and give the fields no meaning.
      "src/client/link/operation.ts",
      "src/cluster/ops/parcel.ts",
    ],
    rules: { "headrace/no-raw-op-fields": "off" },
  },
  {
    files: ["src/**/*.ts"],
    ignores: ["src/cli/**", "src/dashboard/page/**", "src/util/timers.ts"],
    rules: {
      "no-restricted-globals": [
        "error",
        ...[...TIMERS, ...CLEARERS, "performance"].map((name) => ({ name, message })),
      ],
      "no-restricted-properties": [
        "error",
        ...["nextTick", "hrtime"].map((property) => ({ object: "process", property, message })),
        ...[...TIMERS, ...CLEARERS].map((property) => ({
          object: "globalThis",
          property,
          message,
        })),
      ],
      "no-restricted-imports": [
        "error",
        { patterns: [{ regex: "^(node:)?(timers(/promises)?|perf_hooks)$", message }] },
      ],
    },
  },
  {
    languageOptions: { globals: globals.node },
    rules: { "@typescript-eslint/no-unused-vars": ["error", { argsIgnorePattern: "^_" }] },
  },
);
