// The browser for the dashboard's tests and its picture.
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { chromium } from "playwright-core";

/** Starts the program that CHROMIUM names, or else `chromium`, headless. */
export function launchChromium() {
  const program = process.env.CHROMIUM || "chromium";
  const onPath = process.env.PATH.split(delimiter).map((folder) => join(folder, program));
  const executablePath = (program.includes("/") ? [program] : onPath).find(existsSync);
  if (!executablePath)
    throw new Error(`Found no ${program}. Install Chromium, or set CHROMIUM to its path.`);
  // Playwright itself turns off the browser's background networking.
  return chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
}
