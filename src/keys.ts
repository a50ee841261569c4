import { loadZeromq } from "./zeromq";

/** A CURVE key pair, as two 40-character strings. */
export interface KeyPair {
  publicKey: string;
  secretKey: string;
}

export function generateKeyPair(): KeyPair {
  const { publicKey, secretKey } = loadZeromq().curveKeyPair();
  return { publicKey, secretKey };
}
