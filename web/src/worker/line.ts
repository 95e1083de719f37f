/** One connection to a server, with its phases counted. What is prepared belongs to it, so nothing is used twice. */

import type { Settings } from "../messages.js";
import { noStats } from "../stats.js";
import type { ModelInfo, Phase } from "../types.js";
import { type Inputs, type Opened, type Plan, Session } from "../wasm/ufo_web_client.js";
import type { Host } from "./host.js";
import { Link } from "./link.js";

const PROGRESS_MS = 50;

export interface Surroundings {
  host: Host;
  settings: Settings;
  memory: WebAssembly.Memory;
}

export interface Row {
  inputs: Inputs;
  index: number;
  /** The number of tokens that it is padded to. */
  length?: number;
}

interface Counts {
  bytes: number;
  predictedBytes: number;
  onlineRounds: number;
}

export class Line {
  #session!: Session;
  #counts: Counts = { bytes: 0, predictedBytes: 0, onlineRounds: 0 };

  private constructor(
    private readonly around: Surroundings,
    private readonly link: Link,
    private readonly info: ModelInfo,
  ) {}

  /** Runs set-up. */
  static async open(around: Surroundings, plan: Plan): Promise<Line> {
    const { token, model } = around.settings;
    const info = JSON.parse(plan.describe()) as ModelInfo;
    const line = new Line(around, await Link.open(around.host, around.settings), info);
    try {
      await line.#run("setup", 1, async () => (line.#session = await Session.open(line.link, plan, token, model)));
    } catch (error) {
      line.link.close();
      throw error;
    }
    return line;
  }

  get length(): number | undefined {
    return this.info.lengths.at(-1);
  }

  get prepared(): number {
    return this.#session.prepared();
  }

  /** How many rows one batch can have. None once the connection has ended. */
  get room(): number {
    return this.link.ending === undefined ? this.#session.room() : 0;
  }

  checkQuota(wanted: number): void {
    this.#session.checkQuota(wanted);
  }

  prepare(count: number): Promise<void> {
    return this.#run("offline", count, () => this.#session.prepare(count));
  }

  async infer(rows: Row[]): Promise<Opened[]> {
    for (const { inputs, index } of rows) this.#session.queue(inputs, index);
    if (this.prepared < rows.length) await this.prepare(rows.length - this.prepared);
    return this.#run("online", rows.length, () => this.#session.infer());
  }

  close(): void {
    this.link.close();
    this.#session.free();
    this.around.host.report({ type: "prepared", count: 0 });
  }

  async #run<T>(phase: Phase, count: number, work: () => Promise<T>): Promise<T> {
    const { host, memory } = this.around;
    const [start, before, total] = [performance.now(), this.link.bytes, count * this.info.bytes[phase]];
    const end = () => host.report({ type: "progress", progress: { phase, bytes: total, total } });
    let shown = -Infinity;
    this.link.onBytes = () => {
      if (performance.now() - shown < PROGRESS_MS) return;
      shown = performance.now();
      host.report({
        type: "progress",
        progress: { phase, bytes: Math.min(this.link.bytes - before, total - 1), total },
      });
    };
    const result = await work().catch((error: unknown) => {
      end();
      throw error;
    });

    const [earlier, added] = [this.#counts, noStats()];
    this.#counts = JSON.parse(this.#session.counts()) as Counts;
    added.bytes.total = added.bytes[phase] = this.#counts.bytes - earlier.bytes;
    added.seconds.total = added.seconds[phase] = (performance.now() - start) / 1000;
    added.predictedBytes = this.#counts.predictedBytes - earlier.predictedBytes;
    added.onlineRounds = this.#counts.onlineRounds - earlier.onlineRounds;
    added.inferences = phase === "online" ? count : 0;
    added.memoryBytes = memory.buffer.byteLength;
    host.report({ type: "stats", added });
    host.report({ type: "prepared", count: this.prepared });
    end();
    return result;
  }
}
