import { createPrivateKey, type KeyObject, randomInt } from "node:crypto";

/** A CURVE key pair, as two 40-character strings. */
export interface KeyPair {
  /** Give this to the other side. */
  publicKey: string;
  /** Keep this to its owner. */
  secretKey: string;
}

const KEY_BYTES = 32;
export const Z85_DIGITS =
  "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#";

/** ZeroMQ's text form: five digits for every four bytes. */
function toZ85(bytes: Buffer): string {
  let text = "";
  for (let at = 0; at < bytes.length; at += 4) {
    const word = bytes.readUInt32BE(at);
    for (let power = 4; power >= 0; power--) {
      text += Z85_DIGITS.charAt(Math.floor(word / 85 ** power) % 85);
    }
  }
  return text;
}

/** These would break a key in bash or in a .env file. */
const UNSAFE = /^[^a-z\d]|[#$!&<>()]|\{.*\.\./i;
/** These would in zsh too, which refuses a pattern that matches no file. */
const UNSAFE_IN_ANY_SHELL = /^[^a-z\d]|[#$!&<>()*?[\]{}]/i;

/** Drawn a word at a time, which is quick. It leaves over 240 bits to chance. */
function randomSecret(): Buffer {
  const secret = Buffer.alloc(KEY_BYTES);
  for (let at = 0; at < KEY_BYTES; at += 4) {
    do secret.writeUInt32BE(randomInt(2 ** 32), at);
    while (UNSAFE_IN_ANY_SHELL.test(toZ85(secret.subarray(at, at + 4))));
  }
  return secret;
}

/** What comes before an X25519 key's bytes. */
const PKCS8_HEADER = Buffer.from("302e020100300506032b656e04220420", "hex");

function privateKeyOf(secret: Buffer): KeyObject {
  try {
    // Node 20 and 22 read this four times as fast, and work out `x`. Node 24 and Bun insist on it.
    const key = { kty: "OKP", crv: "X25519", d: secret.toString("base64url"), x: "" };
    return createPrivateKey({ key, format: "jwk" });
  } catch {
    const key = Buffer.concat([PKCS8_HEADER, secret]);
    return createPrivateKey({ key, format: "der", type: "pkcs8" });
  }
}

/** Not by zeromq.js, which would load its addon into a thread that may be terminated. */
function publicKeyOf(secret: Buffer): Buffer {
  return Buffer.from(privateKeyOf(secret).export({ format: "jwk" }).x!, "base64url");
}

function keyPairWithout(unsafe: RegExp): KeyPair {
  for (;;) {
    const secret = randomSecret();
    const publicKey = toZ85(publicKeyOf(secret));
    if (!unsafe.test(publicKey)) return { publicKey, secretKey: toZ85(secret) };
  }
}

/** Makes keys that need no quotes in bash, after a flag or in a .env file. */
export function generateKeyPair(): KeyPair {
  return keyPairWithout(UNSAFE);
}

/** Keys that need no quotes in any Unix shell. It takes over 1,000 tries, against about 50. */
export function generateKeyPairForAnyShell(): KeyPair {
  return keyPairWithout(UNSAFE_IN_ANY_SHELL);
}
