const MINUTE_MS = 60_000;
const HOUR_MS = 60 * MINUTE_MS;
const DAY_MS = 24 * HOUR_MS;

/**
 * Retry-After holds seconds or a date. The wait is at least a second, and at most an hour.
 * @param {Response} response
 */
function retryAfterMs({ headers }) {
  const text = headers.get("retry-after") ?? "";
  const ms = text.endsWith("GMT") ? Date.parse(text) - Date.now() : 1000 * parseFloat(text);
  return Number.isNaN(ms) ? MINUTE_MS : Math.min(Math.max(ms, 1000), HOUR_MS);
}

/**
 * Posts each webhook to its tenant, for up to 50 tenants at a time.
 * @param {import("headrace").Client} client
 * @param {(tenant: string) => string} urlOf
 */
export function deliverWebhooks(client, urlOf) {
  return client.subscribe(
    "webhooks",
    async ({ body, lane, sentAt, signal, defer, nack }) => {
      if (!lane) return nack({ final: true, reason: "It has no tenant." });
      const response = await fetch(urlOf(lane), {
        method: "POST",
        headers: { "content-type": "application/json" },
        body: JSON.stringify(body),
        redirect: "manual",
        // It ends the request after `ackTimeoutMs`, or if the webhook is removed.
        signal,
      });
      await response.body?.cancel();
      if (response.ok) return;

      const { status } = response;
      const reason = `${lane} answered ${status}`;
      const isRecent = Date.now() - sentAt.getTime() < DAY_MS;
      // For a day, a snooze costs no attempt. The webhook keeps its place, so only its tenant waits.
      if (status === 429 && isRecent) defer(retryAfterMs(response));
      // A throw, like that of a failed `fetch`, brings it back after a backoff, also in its place.
      else if (status === 429 || status >= 500) throw new Error(reason);
      else nack({ final: true, reason });
    },
    { ack: true, concurrency: 50, ackTimeoutMs: 10_000 },
  );
}
