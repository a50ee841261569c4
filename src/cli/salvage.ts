import * as fs from "node:fs";
import { dirname, join, resolve } from "node:path";
import { messageOf } from "../api/errors";
import { loadAddon, type SalvageReport } from "../broker/native";
import { storageFailure } from "../broker/storage";
import { quote } from "../util/names";
import { EXIT, InputError } from "./failure";
import { print } from "./terminal";

/** The marker is last, so that a broker refuses a folder which has only part of them. */
const FILES = ["headrace.db", "headrace.db-commit"];
/** A broker also refuses a folder in which an interrupted salvage has left this. */
const WORK_FOLDER = "unfinished-salvage";

/** By identity, since a folder has many names: through links, and on some systems in any case. */
function liesIn(path: string, folder: fs.BigIntStats): boolean {
  let real = path;
  if (fs.existsSync(path)) {
    real = fs.realpathSync(path);
    const { dev, ino } = fs.statSync(real, { bigint: true });
    if (dev === folder.dev && ino === folder.ino) return true;
  }
  return dirname(real) !== real && liesIn(dirname(real), folder);
}

function checkFolders(from: string, to: string): void {
  if (![...FILES, "headrace.db-wal"].some((name) => fs.existsSync(join(from, name)))) {
    throw new InputError(`${quote(from)} is no data directory, or cannot be read.`);
  }
  if (liesIn(to, fs.statSync(from, { bigint: true }))) {
    throw new InputError(`${quote(to)} must lie outside ${quote(from)}, which is not to change.`);
  }
  if (!fs.existsSync(to)) return;
  if (!fs.statSync(to).isDirectory() || fs.readdirSync(to).some((name) => name !== "lost+found")) {
    throw new InputError(`${quote(to)} is not an empty folder. Name a new or empty one.`);
  }
}

function copy(from: string, to: string): SalvageReport {
  const work = join(to, WORK_FOLDER);
  const addon = loadAddon();
  for (const folder of [to, work]) addon.makePrivateFolder(folder);
  try {
    const report = addon.salvage(from, join(work, "new"), work);
    for (const name of FILES) fs.renameSync(join(work, "new", name), join(to, name));
    return report;
  } finally {
    fs.rmSync(work, { recursive: true });
    addon.syncFolder(to);
  }
}

const counted = (count: number, noun: string): string =>
  `${count} ${noun}${count === 1 ? "" : "s"}`;

function lossesOf(report: SalvageReport): string[] {
  return [
    report.badRows > 0 &&
      `Lost ${counted(report.badRows, "damaged row")}, with about ${report.idsInBadRows} messages, keys or memberships.`,
    report.badProgressRows > 0 &&
      `Lost the progress of ${counted(report.badProgressRows, "row")}: ${counted(report.repeatableMessages, "message")} start afresh, and may have been finished.`,
    report.missingCommits > 0 &&
      `Lost the last ${counted(report.missingCommits, "commit")}: what was sent in them is gone, and what was finished may come again.`,
    !report.hasSummary && "Lost the summary, so there is no telling whether more is missing.",
    report.hasSummary &&
      !report.hasEveryRow &&
      "Lost rows that cannot be found or counted: messages may be missing, or may come again.",
  ].filter((line) => line !== false);
}

/** It blocks the thread, which has nothing else to do. */
export async function salvage(directory: string, newDirectory: string): Promise<void> {
  const [from, to] = [resolve(directory), resolve(newDirectory)];
  checkFolders(from, to);
  let report: SalvageReport;
  try {
    report = copy(from, to);
  } catch (cause) {
    const { storage } = cause as { storage?: string };
    if (storage === "inUse" || storage === "newerFormat") throw storageFailure(cause, from)!;
    throw new Error(`Cannot salvage ${quote(from)} into ${quote(to)}: ${messageOf(cause)}.`, {
      cause,
    });
  }
  const losses = lossesOf(report);
  if (losses.length > 0) process.exitCode = EXIT.failed;
  const lines = [
    `Copied ${counted(report.messages, "message")}, ${counted(report.keys, "key")} and ${counted(report.memberships, "membership")} to ${quote(to)}.`,
    ...losses,
  ];
  if (!report.hasMarker) {
    lines.push(
      "headrace.db-commit is missing or damaged, so a loss of the last commits would not show.",
    );
  } else if (losses.length === 0) lines.push("Nothing was lost.");
  await print(lines);
}
