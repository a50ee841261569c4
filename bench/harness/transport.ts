/** How clients reach their server. Encryption is CURVE for Headrace, and TLS for its peers. */
export type Transport = "Unix" | "TCP" | "encrypted";

interface Entry {
  name: string;
  transport?: Transport;
}

export function labelOf({ name, transport }: Entry): string {
  return transport ? `${name}, ${transport}` : name;
}

/** Each system's entry on this transport. A system that has none keeps those that it has. */
export function preferring<Item extends Entry>(
  transport: Transport | undefined,
  all: Item[],
): Item[] {
  const hasIt = (item: Item): boolean => item.transport === transport;
  return all.filter(
    (item) => hasIt(item) || !all.some((other) => other.name === item.name && hasIt(other)),
  );
}
