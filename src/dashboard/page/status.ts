// The state of the broker as a whole: the page's heading, the plots and the cards beside the table.
import type { Reading, Status } from "../answers.js";
import { byId, type Fact, setText, showFacts } from "./dom.js";
import { count, figure, plural, size, visible } from "./format.js";
import { Plot } from "./plot.js";
import { Poller } from "./poller.js";
import { get } from "./requests.js";

const TIMEOUT_MS = 5000;
const DISK_STATES = {
  working: "Working",
  full: "Full",
  lowSpace: "Under 5% free",
  failed: "Failed",
  stuck: "Not answering",
  unreadable: "Reads fail",
  damaged: "Damaged",
};
const TOTALS = {
  accepted: "Accepted",
  consumed: "Consumed",
  redelivered: "Redelivered",
  deadLettered: "Failed",
  expired: "Expired",
  dropped: "Dropped",
  refused: "Refused",
};
const UNKNOWN: Fact[] = [["State", "Unknown"]];

function showState(label: string, tone: string, title = "", text = ""): void {
  setText(byId("state"), label);
  byId("state").className = `pill ${tone}`;
  byId("alert").hidden = title === "";
  setText(byId("alert-title"), title);
  setText(byId("alert-text"), visible(text));
}

function clusterFacts({ isClustered, cluster }: Reading): Fact[] {
  if (!isClustered) return [];
  if (!cluster) return [["Cluster", "Unknown"]];
  if (!cluster.connected) return [["Cluster", "Disconnected", "bad"]];
  return [["Cluster", plural(cluster.brokers, "other broker")]];
}

function showHealth(reading: Reading): void {
  const { counters, problems, isClustered, isHealthComplete } = reading;
  const good = isHealthComplete ? "Healthy" : "Answering";
  showFacts(byId("health"), [
    problems.length > 0 ? ["Broker", "Unhealthy", "bad"] : ["Broker", good, "good"],
    ...clusterFacts(reading),
    ["Clients", count(counters.clients ?? 0)],
    ["Memory in use", size(counters.memoryBytes ?? 0)],
  ]);
  const notes = [
    !isHealthComplete && "A client sees only that the broker answers, and how its disk is.",
    isClustered && "Channels that the cluster holds are not listed or counted here.",
  ];
  setText(byId("health-note"), notes.filter(Boolean).join(" "));
}

function diskFacts(storage: NonNullable<Reading["storage"]>): Fact[] {
  const { state, storedBytes, maxDiskBytes, fileBytes, commits, reads, damagedMessages } = storage;
  const facts: Fact[] = [["Disk", DISK_STATES[state], state === "working" ? "good" : "bad"]];
  const keepsBacklogsOnDisk = maxDiskBytes > 0;
  if (keepsBacklogsOnDisk) facts.push(["Stored", `${size(storedBytes)} of ${size(maxDiskBytes)}`]);
  facts.push(["Size of files", size(fileBytes)], ["Commits", count(commits)]);
  if (keepsBacklogsOnDisk) facts.push(["Reads", count(reads)]);
  if (damagedMessages > 0) facts.push(["Damaged messages", count(damagedMessages), "bad"]);
  return facts;
}

function showStorage({ storage }: Reading): void {
  showFacts(byId("storage"), storage ? diskFacts(storage) : [["Messages", "In memory only"]]);
  const note = "The broker has no data directory, so its messages end with it.";
  setText(byId("storage-note"), storage ? "" : note);
}

function showReading(reading: Reading): void {
  const { counters } = reading;
  showHealth(reading);
  showStorage(reading);
  showFacts(
    byId("totals"),
    Object.entries(TOTALS).map(([name, label]) => [label, count(counters[name] ?? 0)]),
  );
  setText(byId("channel-count"), figure(counters.channels ?? 0));
  setText(byId("group-count"), figure(counters.groups ?? 0));
}

/** `onReturn` is called when a broker that could not be read can be again. */
export function watchStatus(onReturn: () => void): void {
  const plots = [
    new Plot(byId("rates"), [
      { key: "accepted", label: "Accepted", color: "blue" },
      { key: "consumed", label: "Consumed", color: "green" },
      { key: "deadLettered", label: "Failed", color: "red" },
    ]),
    new Plot(byId("depths"), [
      { key: "queued", label: "Queued", color: "blue" },
      { key: "delayed", label: "Delayed", color: "amber" },
      { key: "inFlight", label: "In flight", color: "green" },
    ]),
  ];
  const { classList } = document.body;

  function showOffline(label: string, title: string, text: string): void {
    showState(label, "bad", title, text);
    for (const id of ["health", "storage"]) {
      showFacts(byId(id), UNKNOWN);
      setText(byId(`${id}-note`), "");
    }
    classList.add("offline");
  }

  new Poller<Status>({
    intervalMs: 1000,
    load: (signal) => get("status", {}, signal, TIMEOUT_MS),
    show({ broker, reading, unreachable, history }) {
      setText(byId("broker"), visible(broker));
      for (const plot of plots) plot.show(history);
      if (unreachable !== undefined) {
        const text = `${unreachable} The dashboard keeps trying.`;
        showOffline("Unreachable", "The broker is unreachable.", text);
      } else if (reading) {
        showReading(reading);
        const { problems, isHealthComplete } = reading;
        if (problems.length > 0)
          showState("Unhealthy", "bad", "The broker is unhealthy.", problems.join(" "));
        else showState(isHealthComplete ? "Healthy" : "Connected", "good");
        if (classList.contains("offline")) onReturn();
        classList.remove("offline");
      }
    },
    fail({ status }) {
      const advice = "If it has restarted, open the new address that it gave.";
      if (status === 403) showOffline("No access", "The dashboard refuses this address.", advice);
      else showOffline("Unreachable", "The dashboard's process does not answer.", advice);
    },
  }).restart();
}
