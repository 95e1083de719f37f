/** What a client and its worker tell each other. */

import type { Failure } from "./error.js";
import type { Answer, Input, ModelInfo, Options, Progress, Stats } from "./types.js";

export interface Settings
  extends
    Pick<Options, "token" | "model" | "length">,
    Required<Pick<Options, "prepare" | "maxTraffic" | "maxMemory" | "allowMissing" | "timeout">> {
  url: string;
  /** A plan's file, to start from. */
  plan?: Uint8Array;
  /** The identity that a downloaded plan must have. */
  planId?: string;
  /** Whether the plan may be replaced by one that reads and answers alike. */
  follows: boolean;
  /** Whether an earlier worker of this client was connected. */
  isResumed: boolean;
}

export type Request =
  { type: "list"; settings: Settings } | { type: "open"; settings: Settings } | { type: "infer"; inputs: Input[] };

export interface Reply {
  type: "reply";
  names?: string[];
  answers?: Answer[];
  failure?: Failure;
}

export type Report =
  | Reply
  | { type: "progress"; progress: Progress }
  | { type: "plan"; info: ModelInfo; file: Uint8Array }
  /** What one phase has added. */
  | { type: "stats"; added: Stats }
  | { type: "prepared"; count: number }
  /** Follows each reply. A caller that got it sooner could show the server how long the decoding took. */
  | { type: "release" }
  /** The server failed a check, perhaps in the background. */
  | { type: "deviated"; failure: Failure };

/** A worker, as a browser or Node has it. */
export interface Thread {
  post(request: Request): void;
  end(): void;
}

export type Spawn = (hear: (report: Report) => void, crashed: (message: string) => void) => Thread;
