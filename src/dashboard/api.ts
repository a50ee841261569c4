import { Actions } from "./actions";
import { findChannel, MAX_PAGES, searchChannels, searchGroups } from "./listings";
import { findDeadLetterChannels, searchMessages } from "./messages";
import { Refusal } from "./refusal";
import type { Sampler } from "./sampler";
import type { Source } from "./source";

const MAX_SEARCHES = 8;
const CHANNEL_SORTS = [
  "depth",
  "name",
  "delayed",
  "inFlight",
  "subscribers",
  "bytes",
  "oldestAgeMs",
] as const;

export interface Route {
  method: "GET" | "POST";
  /** The signal aborts when nobody waits for the answer any more. */
  answer(parameters: URLSearchParams, signal: AbortSignal): unknown;
}

/** The first choice is the default. */
function oneOf<Choice extends string>(
  parameters: URLSearchParams,
  name: string,
  choices: readonly Choice[],
): Choice {
  const given = (parameters.get(name) ?? choices[0]) as Choice;
  if (choices.includes(given)) return given;
  throw new Refusal(400, `${name} must be one of ${choices.join(", ")}.`);
}

function wholeNumber(parameters: URLSearchParams, name: string, max: number): number {
  const given = parameters.get(name) ?? "0";
  if (/^\d+$/.test(given) && Number(given) <= max) return Number(given);
  throw new Refusal(400, `${name} must be a whole number up to ${max}.`);
}

const channelOf = (parameters: URLSearchParams): string => parameters.get("channel") ?? "";
const searchOf = (parameters: URLSearchParams): { text: string; page: number } => ({
  text: (parameters.get("search") ?? "").trim(),
  page: wholeNumber(parameters, "page", MAX_PAGES - 1),
});

/** What the page may ask, by path. */
export function apiRoutes(source: Source, sampler: Sampler): Map<string, Route> {
  const actions = new Actions(source);
  let searches = 0;
  let lastSearch: Promise<unknown> = Promise.resolve();

  /** Searches take turns, so that many pages cost the host no more at once than one. */
  const search = (answer: Route["answer"]): Route => ({
    method: "GET",
    answer(parameters, signal) {
      if (searches === MAX_SEARCHES) throw new Refusal(429, "The dashboard is busy. Try again.");
      searches++;
      const result = lastSearch.then(() => answer(parameters, signal)).finally(() => searches--);
      lastSearch = result.catch(() => {});
      return result;
    },
  });

  const routes: Record<string, Route> = {
    "api/status": { method: "GET", answer: () => sampler.status() },
    "api/channel": {
      method: "GET",
      answer: async (given) => (await findChannel(source.client(), channelOf(given))) ?? null,
    },
    "api/channels": search((given, signal) => {
      const sort = oneOf(given, "sort", CHANNEL_SORTS);
      const onlyDeadLetters = oneOf(given, "show", ["all", "failed"]) === "failed";
      return searchChannels(source.client(), { ...searchOf(given), sort, onlyDeadLetters }, signal);
    }),
    "api/groups": search((given, signal) => {
      const sort = oneOf(given, "sort", ["members", "name"]);
      return searchGroups(source.client(), { ...searchOf(given), sort }, signal);
    }),
    "api/messages": search((given, signal) =>
      searchMessages(
        source.client(),
        {
          channel: channelOf(given),
          show: oneOf(given, "show", ["all", "queued", "delayed", "inFlight", "failed"]),
          failedOn: given.get("failedOn") ?? undefined,
          cursor: wholeNumber(given, "cursor", Number.MAX_SAFE_INTEGER),
        },
        signal,
      ),
    ),
    "api/dead-letter-channels": search((given, signal) =>
      findDeadLetterChannels(source.client(), channelOf(given), signal),
    ),
    "api/purge": { method: "POST", answer: (given) => actions.purge(channelOf(given)) },
    "api/redrive": { method: "POST", answer: (given) => actions.redrive(channelOf(given)) },
  };
  return new Map(Object.entries(routes));
}
