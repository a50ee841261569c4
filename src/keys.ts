import { curveKeyPair } from "zeromq";

/** A CURVE key pair, as two 40-character strings. */
export interface KeyPair {
  publicKey: string;
  secretKey: string;
}

export function generateKeyPair(): KeyPair {
  const { publicKey, secretKey } = curveKeyPair();
  return { publicKey, secretKey };
}
