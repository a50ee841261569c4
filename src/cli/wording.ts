import { BROKER_SETTINGS, nameOf } from "./settings-table";

/** The library's advice, and the same for someone at a shell. */
const ADVICE: Record<string, string> = {
  "pass `security`": "pass --server-key and --key-file",
  "Set `security`, or `insecure: true`": "Pass --secret-key-file and --client-keys, or --insecure",
  "round `security`": "round the broker's",
  "Set `insecure: true`": "Pass --insecure",
  "send with `wait: true`": "send without --no-wait",
  "Raise timeoutMs": "Raise --timeout",
  "raise ttlMs": "raise --ttl",
  "the serverKey is not its key": "--server-key is not its key",
  "publicKey and secretKey are no pair": "the keys in --key-file are no pair",
  "lacks this publicKey": "lacks this client's public key",
  "a publicKey is listed": "a public key is listed",
  "from generateKeyPair()": "from `headrace keygen`",
  "Call respond() for it first": "Start a responder for it first",
  " Make your own with newChannel().": "",
  "so use one of broker.endpoints": "so use the address that `headrace serve` printed",
  "Await sends, or `await confirm()` when post returns false": "Consume faster",
  "it needs `dataDir`": "it needs --data-dir, or `dataDir` in the config file",
  "`delayMs` and `key`": "--delay and --key",
  "`lane` and `priority`": "--lane and --priority",
  "`peek` by `state`": "--state",
  "a redrive's `only` and `from`": "--only, --from and retry",
  "`replace`": "--replace",
  "`get`": "show and retry",
  "cluster.credentials:": "--cluster-credentials:",
  "Check the cluster option": "Check --cluster-servers and the other --cluster flags",
};

/** A limit keeps its name, which is its key in the config file, and gains its flag. */
const LIMITS = BROKER_SETTINGS.filter(({ key }) => key.startsWith("max")).map((setting) => ({
  mention: new RegExp(`\\b${setting.key}\\b(?!:)( limit)?( of \\d+( bytes)?)?`),
  flag: `--${nameOf(setting)}`,
}));

function reword(text: string): string {
  for (const [api, shell] of Object.entries(ADVICE)) text = text.replaceAll(api, shell);
  for (const { mention, flag } of LIMITS) text = text.replace(mention, `$& (serve ${flag})`);
  return text;
}

/** Names flags where a message of the library names its options. Quoted text is the user's. */
export function inShellTerms(message: string): string {
  const parts = message.split(/("(?:[^"\\]|\\.)*")/);
  return parts.map((part, at) => (at % 2 ? part : reword(part))).join("");
}
