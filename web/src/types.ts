/** The package's interface. */

export interface Options {
  /** The client's secret, if the server requires one. It travels inside the connection, never in the URL. */
  token?: string;
  /** Which of the server's models, if it has several. */
  model?: string;
  /** The number of tokens that texts are padded to, which the server sees. By default, the plan's longest. */
  length?: number | "shortest";
  /** Pins the plan: the contents of `plan.bin`, or its `planId`. Otherwise the client takes the server's. */
  plan?: Blob | Uint8Array | string;
  /** How many offline phases are kept ready; 1 by default. Each counts as a query, used or not. */
  prepare?: number;
  /** The most bytes that one inference on a fresh connection may send under a downloaded plan; 1 GB by default. */
  maxTraffic?: number;
  /** The most bytes of memory that a downloaded plan may need; 2 GB by default. */
  maxMemory?: number;
  /** Gives NaN and empty cells to the model's imputer, instead of refusing them. */
  allowMissing?: boolean;
  /** Allows `ws://` beyond this machine, where others can then pose as the server or alter answers. */
  plainTcp?: boolean;
  /** How many seconds to wait for a silent or busy server; 15 by default. */
  timeout?: number;
  /** Is called as bytes flow, also for what is prepared in the background. */
  onProgress?: (progress: Progress) => void;
  /** Cancels the connecting. */
  signal?: AbortSignal;
}

export type Phase = "setup" | "offline" | "online";

export interface Progress {
  phase: Phase;
  /** Of this phase, in both directions. They reach the total when it has ended, well or not. */
  bytes: number;
  total: number;
}

export type NumberArray =
  | Float32Array
  | Float64Array
  | Uint8Array
  | Uint8ClampedArray
  | Int8Array
  | Uint16Array
  | Int16Array
  | Uint32Array
  | Int32Array
  | BigInt64Array;

/**
 * A file with a picture, a table or an array; whole rows in the model's own layout, where bytes are pixels; a text;
 * or a pair of texts.
 */
export type Input = Blob | NumberArray | string | { text: string; textPair: string };

export interface Tensor {
  /** Empty for a model's only input. */
  name: string;
  /** For one row. */
  shape: number[];
  dtype: "float32" | "int64" | "bool" | "str";
}

/** What the plan says of the model. Its texts come from the server, so never treat them as HTML. */
export interface ModelInfo {
  planId: string;
  inputs: Tensor[];
  outputs: Tensor[];
  labels: string[];
  /** The numbers of tokens that it can run at. */
  lengths: number[];
  /** The columns of a table, if the plan knows their names. */
  columns: string[];
  takes: "picture" | "text" | "table";
  /** A picture's short side is scaled to `resize`, or else to fit, and its centre is cropped. */
  picture: { height: number; width: number; resize: number | null } | null;
  gives: "classes" | "mask" | "tokens" | "numbers";
  /** What one inference on a fresh connection sends, in both directions. */
  bytes: Record<Phase | "total", number>;
}

export interface Output {
  name: string;
  shape: number[];
  /** Booleans are 0 and 1. */
  data: Float32Array | BigInt64Array | Uint8Array | string[];
}

export interface Note {
  /** A warning says that the answer may be wrong. */
  level: "info" | "warning";
  text: string;
}

export interface Answer {
  outputs: Output[];
  /** A classifier's best classes, up to five. The score is null if the plan reveals only the class. */
  top?: { label: string; index: number; score: number | null }[];
  /** A segmentation's class for each pixel, row by row. */
  mask?: { height: number; width: number; classes: Uint32Array };
  /** A text's tokens, if the model gives a class to each. */
  tokens?: { token: string; position: number; label: string }[];
  /** Whether the input lies far outside the calibration. */
  outOfRange: boolean;
  /** About this row, and about the data that it came from. */
  notes: Note[];
}

/** Summed over all phases that were completed. */
export interface Stats {
  inferences: number;
  bytes: Record<Phase | "total", number>;
  seconds: Record<Phase | "total", number>;
  predictedBytes: number;
  onlineRounds: number;
  /** The size of the protocols' WebAssembly memory, which never shrinks. */
  memoryBytes: number;
}

/** More may be added. */
export type ErrorKind =
  "input" | "model" | "denied" | "quota" | "busy" | "disconnected" | "mismatch" | "deviated" | "other";
