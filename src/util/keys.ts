import { generateKeyPairSync } from "node:crypto";

/** A CURVE key pair, as two 40-character strings. */
export interface KeyPair {
  publicKey: string;
  secretKey: string;
}

const KEY_BYTES = 32;
const Z85_DIGITS =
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

export function generateKeyPair(): KeyPair {
  // Not zeromq.js's own function, which would load its addon into a thread that may be terminated.
  const { publicKey, privateKey } = generateKeyPairSync("x25519", {
    publicKeyEncoding: { type: "spki", format: "der" },
    privateKeyEncoding: { type: "pkcs8", format: "der" },
  });
  // Both encodings end with the raw key.
  return {
    publicKey: toZ85(publicKey.subarray(-KEY_BYTES)),
    secretKey: toZ85(privateKey.subarray(-KEY_BYTES)),
  };
}
