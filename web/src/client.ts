/** The client as its caller sees it. All work happens in a worker, so the caller's thread stays free. */

import { type Failure, UfoError } from "./error.js";
import type { Reply, Report, Request, Settings, Spawn, Thread } from "./messages.js";
import { settingsOf } from "./settings.js";
import { noStats, sumStats } from "./stats.js";
import type { Answer, Input, ModelInfo, Options, Stats, Tensor } from "./types.js";

const CLOSED: Failure = { kind: "disconnected", message: "the client is closed; connect again" };

/** A connection that stays. It outlives a server's idle timeout, its restart and its upgrade. */
export class Client {
  readonly #spawn: Spawn;
  readonly #onProgress: Options["onProgress"];
  #settings: Settings;
  #thread?: Thread;
  /** Ends the call that is running. */
  #settle?: (reply: Reply) => void;
  /** The last call in line. */
  #turn: Promise<unknown> = Promise.resolve();
  /** The running call's reply, until the worker releases it. */
  #held?: Reply;
  /** Why every further call fails. */
  #end?: Failure;
  #info!: ModelInfo;
  #stats = noStats();
  #prepared = 0;

  private constructor(spawn: Spawn, settings: Settings, onProgress: Options["onProgress"]) {
    this.#spawn = spawn;
    this.#settings = settings;
    this.#onProgress = onProgress;
  }

  /** @internal */
  static async connect(spawn: Spawn, url: string, options: Options): Promise<Client> {
    const client = new Client(spawn, await settingsOf(url, options), options.onProgress);
    await client.#start(options.signal);
    return client;
  }

  /** @internal */
  static async list(spawn: Spawn, url: string, options: Options): Promise<string[]> {
    const client = new Client(spawn, await settingsOf(url, options), undefined);
    try {
      return (await client.#call({ type: "list", settings: client.#settings }, options.signal)).names ?? [];
    } finally {
      client.#stop();
    }
  }

  /** What the plan says of the model. */
  get info(): ModelInfo {
    return this.#info;
  }

  get inputs(): Tensor[] {
    return this.#info.inputs;
  }

  get outputs(): Tensor[] {
    return this.#info.outputs;
  }

  /** The identity of the plan that it runs, which changes when it follows an upgrade. */
  get planId(): string {
    return this.#info.planId;
  }

  get stats(): Stats {
    return this.#stats;
  }

  /** How many inputs would now wait for their online phase alone. */
  get prepared(): number {
    return this.#prepared;
  }

  /**
   * Answers each row of `data` privately. Calls take turns. After a failure or a cancellation the client stays
   * usable, unless the error's kind is `deviated`.
   */
  infer(data: Input | Input[], { signal }: { signal?: AbortSignal } = {}): Promise<Answer[]> {
    const answers = this.#turn.then(async () => {
      if (this.#thread === undefined) await this.#start(signal);
      const reply = await this.#call({ type: "infer", inputs: Array.isArray(data) ? data : [data] }, signal);
      return reply.answers ?? [];
    });
    this.#turn = answers.catch(() => undefined);
    return answers;
  }

  /** Ends the connection and any call, and discards what was prepared. */
  async close(): Promise<void> {
    this.#end ??= CLOSED;
    this.#stop(CLOSED);
    await this.#turn;
  }

  async #start(signal?: AbortSignal): Promise<void> {
    try {
      await this.#call({ type: "open", settings: this.#settings }, signal);
    } catch (error) {
      this.#stop();
      throw error;
    }
  }

  async #call(request: Request, signal?: AbortSignal): Promise<Reply> {
    if (this.#end) throw new UfoError(this.#end.kind, this.#end.message);
    signal?.throwIfAborted();
    const thread = (this.#thread ??= this.#spawnThread());
    // A worker that computes hears no message, so a cancellation ends it.
    const cancel = () => this.#stop(CLOSED);
    signal?.addEventListener("abort", cancel);
    try {
      const reply = await new Promise<Reply>((resolve) => {
        this.#settle = resolve;
        try {
          thread.post(request);
        } catch {
          resolve({
            type: "reply",
            failure: {
              kind: "input",
              message: "give typed arrays, strings, or files; in Node, a file is new Blob([bytes])",
            },
          });
        }
      });
      if (reply.failure === undefined) return reply;
      signal?.throwIfAborted();
      // Its memory may be in any state.
      if (reply.failure.kind === "other") this.#stop();
      const error = new UfoError(reply.failure.kind, reply.failure.message);
      error.answers = reply.answers ?? [];
      throw error;
    } finally {
      signal?.removeEventListener("abort", cancel);
    }
  }

  #spawnThread(): Thread {
    const thread: Thread = this.#spawn(
      (report) => {
        if (this.#thread === thread || report.type === "deviated") this.#hear(report);
      },
      (message) => {
        if (this.#thread === thread) this.#stop({ kind: "other", message: `the client's worker failed: ${message}` });
      },
    );
    return thread;
  }

  #hear(report: Report): void {
    switch (report.type) {
      case "reply":
        this.#held = report;
        return;
      case "release":
        if (this.#held) this.#settle?.(this.#held);
        this.#held = undefined;
        return;
      case "progress":
        return this.#onProgress?.(report.progress);
      case "plan":
        // A later worker starts from this plan, and not from whatever the server has by then.
        this.#settings = { ...this.#settings, plan: report.file, isResumed: true };
        this.#info = report.info;
        return;
      case "stats":
        this.#stats = sumStats(this.#stats, report.added);
        return;
      case "prepared":
        this.#prepared = report.count;
        return;
      case "deviated":
        // A server that cheats passes a check only by a guess, so it must get no second one.
        this.#end = report.failure;
        return this.#stop(report.failure);
    }
  }

  #stop(failure?: Failure): void {
    this.#thread?.end();
    this.#thread = undefined;
    this.#held = undefined;
    this.#prepared = 0;
    if (failure) this.#settle?.({ type: "reply", failure });
  }
}
