const DAY_MS = 86_400_000;

/** @param {Response} response */
function retryAfterMs({ headers }) {
  const seconds = headers.get("retry-after") ?? "";
  return /^\d{1,5}$/.test(seconds) ? 1000 * Number(seconds) : 60_000;
}

/**
 * Hands each mail to the relay, ten at a time.
 * @param {import("./service.mjs").Client} client
 * @param {string} relayUrl
 */
export function deliverMail(client, relayUrl) {
  return client.subscribe(
    "mail",
    async ({ body, sentAt, signal, defer, nack }) => {
      // A throw, such as this one's when the relay is down, brings the mail back after a backoff.
      // The signal ends the request when the mail times out or is cancelled.
      const response = await fetch(relayUrl, {
        method: "POST",
        body: JSON.stringify(body),
        signal,
      });
      const reason = `The relay answered ${response.status}: ${await response.text()}`;
      const isRecent = Date.now() - sentAt.getTime() < DAY_MS;
      // A rate limit is no fault of the mail, so for a day it costs no attempt.
      if (response.status === 429 && isRecent) defer(retryAfterMs(response));
      // Another attempt would not cure a bad address.
      else if (response.status === 422) nack({ final: true, reason });
      else if (!response.ok) throw new Error(reason);
    },
    { ack: true, concurrency: 10, ackTimeoutMs: 10_000 },
  );
}
