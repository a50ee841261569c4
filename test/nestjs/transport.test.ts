import { describe } from "vitest";
import { testApps } from "./apps";
import { testEvents } from "./events";
import { testLifecycle } from "./lifecycle";
import { loadNest, VERSIONS } from "./nest";
import { testRequests } from "./requests";

// One file, so that each version of Nest is loaded once.
describe.each(VERSIONS)("Nest %i", (version) => {
  const loaded = loadNest(version);
  describe("requests", () => testRequests(loaded));
  describe("events", () => testEvents(loaded));
  describe("apps", () => testApps(loaded, version));
  describe("starting and stopping", () => testLifecycle(loaded, version));
});
