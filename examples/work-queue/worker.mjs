/**
 * Hands each mail to the relay, ten at a time.
 * @param {import("./service.mjs").Client} client
 * @param {string} relayUrl
 */
export function deliverMail(client, relayUrl) {
  return client.subscribe(
    "mail",
    async (message) => {
      // A throw, such as this one's when the relay is down, brings the mail back after a backoff.
      const response = await fetch(relayUrl, {
        method: "POST",
        body: JSON.stringify(message.body),
        signal: AbortSignal.timeout(10_000),
      });
      const reason = `The relay answered ${response.status}: ${await response.text()}`;
      // Another attempt would not cure a bad address.
      if (response.status === 422) message.nack({ final: true, reason });
      else if (!response.ok) throw new Error(reason);
    },
    { ack: true, concurrency: 10 },
  );
}
