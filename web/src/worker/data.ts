/** From a caller's data to rows, and from what an inference opened to an answer. */

import { UfoError } from "../error.js";
import type { Settings } from "../messages.js";
import type { Answer, Input, ModelInfo, Note, NumberArray } from "../types.js";
import { Inputs, type Opened, type Plan, Texts } from "../wasm/ufo_web_client.js";
import { fromNpy, isNumberArray, toNpy } from "./npy.js";
import { inCoarseTime } from "../time.js";
import type { Tokenizer } from "./tokenizer.js";

/** The module's addresses have 32 bits. */
const MAX_FILE_BYTES = 512 << 20;

/** Far more than any tokenizer that a plan may have takes for a few sentences. */
const TOKENIZING_MS = 250;

export interface Reader {
  plan: Plan;
  info: ModelInfo;
  settings: Settings;
  tokenizer?: Tokenizer;
}

interface Details extends Pick<Answer, "top" | "outOfRange" | "notes"> {
  map?: { height: number; width: number };
  tokens?: { position: number; id: number; label: string }[];
}

/** Adds to `all`, which the caller frees. Nothing has been sent if this fails. */
export async function read(reader: Reader, data: Input[], all: Inputs[]): Promise<void> {
  if (data.length === 0) throw new UfoError("input", "the array of inputs is empty");
  const texts = data.map(textsOf);
  if (texts.every((text) => text !== undefined)) {
    all.push(readTexts(reader, texts));
    return;
  }
  for (const input of data) {
    if (input instanceof Blob) all.push(await readFile(reader, input));
    else if (isNumberArray(input)) all.push(readArray(reader, input));
    else throw new UfoError("input", "give files and typed arrays, or else strings; numbers go into a Float32Array");
  }
}

function textsOf(input: unknown): string[] | undefined {
  const { text, textPair } = (input ?? {}) as Record<string, unknown>;
  if (typeof text === "string" && typeof textPair === "string") return [text, textPair];
  return typeof input === "string" ? [input] : undefined;
}

function readTexts({ plan, settings, tokenizer }: Reader, rows: string[][]): Inputs {
  if (tokenizer === undefined)
    throw new UfoError("input", "the plan has no tokenizer, so it takes no text; give a file or a typed array");
  return inCoarseTime(Math.max(TOKENIZING_MS, 2 * tokenizer.loadMilliseconds), () => {
    const texts = new Texts();
    for (const row of rows) texts.add(plan, tokenizer.ids(row), row[0]?.trim() === "");
    return texts.finish(plan, settings.length === "shortest");
  });
}

async function readFile({ plan, info, settings }: Reader, file: Blob): Promise<Inputs> {
  if (file.size > MAX_FILE_BYTES)
    throw new UfoError("input", `the file is above the limit of ${MAX_FILE_BYTES} bytes; split it`);
  const contents = await file.arrayBuffer().catch((error: Error) => {
    throw new UfoError("input", `the file cannot be read (${error.message}); choose it again`);
  });
  const bytes = new Uint8Array(contents);
  // A table has no mark of its own, and arrays do.
  const isArray = [
    [0x93, 0x4e],
    [0x50, 0x4b, 3, 4],
  ].some((mark) => mark.every((byte, at) => bytes[at] === byte));
  const isTable = info.takes === "table" && !isArray && !file.type.startsWith("image/");
  return Inputs.ofFile(plan, bytes, isTable, settings.allowMissing);
}

function readArray({ plan, info, settings }: Reader, array: NumberArray): Inputs {
  const size = info.inputs.reduce((sum, { shape }) => sum + shape.reduce((a, b) => a * b, 1), 0);
  if (array.length === 0 || array.length % size !== 0) {
    const advice = array instanceof Uint8Array ? "; give a file's bytes as new Blob([bytes])" : "";
    throw new UfoError("input", `the array has ${array.length} elements, but a row of the model has ${size}${advice}`);
  }
  const [only, ...others] = info.inputs;
  if (only === undefined || others.length > 0) {
    return Inputs.ofRows(plan, Float32Array.from(array as ArrayLike<number>, Number), settings.allowMissing);
  }
  return Inputs.ofFile(plan, toNpy(array, [array.length / size, ...only.shape]), false, settings.allowMissing);
}

/** `notes` are about the data that the row came from. */
export function decode({ info, tokenizer }: Reader, opened: Opened, notes: Note[]): Answer {
  const decoded = opened.decode();
  const [files, classes] = [decoded.files, decoded.mask];
  const { map, tokens, ...details } = JSON.parse(decoded.details) as Details;
  decoded.free();
  return {
    ...details,
    outputs: files.map((file, at) => ({ name: info.outputs[at]?.name ?? "", ...fromNpy(file) })),
    notes: [...notes, ...details.notes],
    ...(map && classes && { mask: { ...map, classes } }),
    ...(tokens && { tokens: tokens.map(({ id, ...rest }) => ({ token: tokenizer?.spell(id) ?? "", ...rest })) }),
  };
}
