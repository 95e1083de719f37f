/** Failures, and their way from the worker to the caller. */

import type { Answer, ErrorKind } from "./types.js";

/** Its message names the cause and the remedy. */
export class UfoError extends Error {
  override readonly name = "UfoError";
  /** If `infer` failed on the way, the answers to its first rows. */
  answers: Answer[] = [];

  constructor(
    readonly kind: ErrorKind,
    message: string,
  ) {
    super(message);
  }
}

export interface Failure {
  kind: ErrorKind;
  message: string;
}

/** The core speaks of the programs' flags. */
const OPTIONS: Record<string, string> = {
  "pass --token-file or set UFO_TOKEN": "give the option token",
  "--allow-missing": "the option allowMissing",
  "--length": "the option length",
  "--max-memory": "maxMemory",
  "--max-traffic": "maxTraffic",
  "--model": "the option model",
};
const FLAGS = new RegExp(`(${Object.keys(OPTIONS).join("|")})\\b`, "g");

export function kindOf(error: unknown): ErrorKind | undefined {
  return (error as Partial<Failure> | undefined)?.kind;
}

export function failureOf(error: unknown): Failure {
  const message = error instanceof Error ? error.message : String(error);
  const kind = kindOf(error);
  if (kind === undefined) {
    return { kind: "other", message: `the client ran out of memory, or hit a bug in UFO (${message})` };
  }
  return { kind, message: message.replace(FLAGS, (flag) => OPTIONS[flag] ?? flag) };
}
