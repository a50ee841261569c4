import { describe } from "vitest";
import { testApps } from "./apps";
import { testEvents } from "./events";
import { testLifecycle } from "./lifecycle";
import { loadNest, VERSIONS } from "./nest";
import { testRequests } from "./requests";
import { testSignals } from "./signals";

// One file, so that each version of Nest is loaded once.
describe.each(VERSIONS)("Nest %i", (version) => {
  const loaded = loadNest(version);
  describe("requests", () => testRequests(loaded));
  describe("events", () => testEvents(loaded));
  describe("signals", () => testSignals(loaded));
  describe("apps", () => testApps(loaded, version));
  describe("starting and stopping", () => testLifecycle(loaded, version));
});
