/** The worker's loop: it answers one request at a time, and prepares in between. */

import { UfoError, failureOf } from "../error.js";
import type { Reply, Request, Settings } from "../messages.js";
import { blockUntil, sleep } from "../time.js";
import type { Input, ModelInfo, Note } from "../types.js";
import initialize, { type Inputs, type Opened, kernelsAreSound, listModels } from "../wasm/ufo_web_client.js";
import { Connection } from "./connection.js";
import { type Reader, decode, read } from "./data.js";
import type { Host } from "./host.js";
import type { Row } from "./line.js";
import { Link } from "./link.js";
import { Tokenizer } from "./tokenizer.js";

/** After a call, a next one has this long to go before an offline phase. */
const YIELD_MS = 100;

export function answering(host: Host): (request: Request) => void {
  const worker = new Worker(host);
  return (request) => worker.take(request);
}

class Worker {
  #open?: { connection: Connection; reader: Omit<Reader, "plan"> };
  #turn = Promise.resolve();
  /** Calls, and the pauses after them, that hold an offline phase back. */
  #holds = 0;
  /** Until then, anything that the socket did would show how long the answers took to decode. */
  #silentUntil = 0;

  constructor(private readonly host: Host) {}

  take(request: Request): void {
    this.#holds++;
    this.#turn = this.#turn.then(async () => {
      const reply = await this.#answer(request).catch((error: unknown) => ({ failure: failureOf(error) }));
      this.host.report({ type: "reply", ...reply });
      blockUntil(this.#silentUntil);
      this.host.report({ type: "release" });
      void sleep(request.type === "infer" ? YIELD_MS : 0).then(() => {
        this.#holds--;
        this.#prepareSoon();
      });
    });
  }

  async #answer(request: Request): Promise<Omit<Reply, "type">> {
    if (request.type === "infer") return this.#infer(request.inputs);
    const memory = await this.#load();
    if (request.type === "open") return this.#connect(request.settings, memory).then(() => ({}));
    const link = await Link.open(this.host, request.settings);
    return { names: await listModels(link, request.settings.token).finally(() => link.close()) };
  }

  async #load(): Promise<WebAssembly.Memory> {
    const module = await this.host
      .compile(new URL("../wasm/ufo_web_client_bg.wasm", import.meta.url))
      .catch((error: Error) => {
        throw new UfoError(
          "other",
          `the client cannot be loaded (${error.message}); it needs a browser of 2023 or later`,
        );
      });
    const { memory } = await initialize({ module_or_path: module });
    if (!kernelsAreSound())
      throw new UfoError("other", "this WebAssembly engine computes AES wrongly; use another browser");
    return memory;
  }

  async #connect(settings: Settings, memory: WebAssembly.Memory): Promise<void> {
    const connection = await Connection.withPlan({ host: this.host, settings, memory });
    const definition = connection.plan.tokenizer();
    const tokenizer = definition === undefined ? undefined : await Tokenizer.load(this.host, definition);
    await connection.open();
    this.#open = {
      connection,
      reader: { info: JSON.parse(connection.plan.describe()) as ModelInfo, settings, tokenizer },
    };
  }

  async #infer(data: Input[]): Promise<Omit<Reply, "type">> {
    if (this.#open === undefined) throw new UfoError("other", "the client is not connected");
    const { connection } = this.#open;
    const reader = { ...this.#open.reader, plan: connection.plan };
    const [all, opened]: [Inputs[], Opened[]] = [[], []];
    try {
      await read(reader, data, all);
      const rows = all.flatMap((inputs) => {
        const [length, notes] = [inputs.length(reader.plan), JSON.parse(inputs.notes()) as Note[]];
        return Array.from({ length: inputs.count() }, (_, index): Row & { notes: Note[] } => ({
          inputs,
          index,
          length,
          notes,
        }));
      });
      const failure = await connection.answer(rows, opened).then(() => undefined, failureOf);
      const allowance = opened.reduce((sum, row) => sum + row.allowance(), 0);
      this.#silentUntil = performance.now() + allowance;
      const answers = opened.map((row, at) => decode(reader, row, rows[at]?.notes ?? []));
      return { answers, failure };
    } finally {
      for (const inputs of all) inputs.free();
    }
  }

  #prepareSoon(): void {
    const prepare = async () => {
      if (this.#holds === 0 && (await this.#open?.connection.prepareAhead())) this.#prepareSoon();
    };
    setTimeout(() => void (this.#turn = this.#turn.then(prepare)));
  }
}
