/** A client that stays: it prepares in the background, connects again when it has to, and follows upgrades. */

import { UfoError, failureOf, kindOf } from "../error.js";
import type { ModelInfo } from "../types.js";
import { type Opened, Plan, downloadPlan } from "../wasm/ufo_web_client.js";
import { Line, type Row, type Surroundings } from "./line.js";
import { Link, Unreachable } from "./link.js";
import { sleep } from "../time.js";

/** Connections that one batch may lose. */
const ATTEMPTS = 3;
const RETRY_MS = 100;

export class Connection {
  #line?: Line;
  /** The first failed check. */
  #deviation?: Error;

  private constructor(
    private readonly around: Surroundings,
    /** The latest, cut to the length that was asked for. */
    public plan: Plan,
  ) {}

  /** Takes the plan that the settings have, or else the server's. */
  static async withPlan(around: Surroundings): Promise<Connection> {
    const { plan } = around.settings;
    const connection = new Connection(around, plan ? cut(around, new Plan(plan)) : await download(around));
    connection.#announce();
    return connection;
  }

  async open(): Promise<void> {
    await this.#watched(async () => (this.#line = await this.#dial(undefined, this.around.settings.isResumed)));
  }

  /** Runs one offline phase if fewer are ready than were asked for, and says whether it did. */
  async prepareAhead(): Promise<boolean> {
    // Only a call connects again, so an idle client neither holds a slot for ever nor spends its quota.
    const line = this.#line;
    if (line === undefined || line.prepared >= Math.min(this.around.settings.prepare, line.room)) return false;
    try {
      await this.#watched(() => line.prepare(1));
      return true;
    } catch (error) {
      // The next call meets whatever went wrong.
      if (kindOf(error) !== "quota") this.#hangUp();
      return false;
    }
  }

  /** Adds to `opened`, batch by batch. */
  async answer(rows: Row[], opened: Opened[]): Promise<void> {
    for (let attempts = 1; opened.length < rows.length;) {
      try {
        opened.push(...(await this.#watched(() => this.#answerBatch(rows.slice(opened.length)))));
        attempts = 1;
      } catch (error) {
        if (kindOf(error) === "quota" || kindOf(error) === "input") throw error;
        this.#hangUp();
        if (kindOf(error) !== "disconnected" || error instanceof Unreachable || attempts++ === ATTEMPTS) throw error;
        await sleep(RETRY_MS);
      }
    }
  }

  async #answerBatch(rows: Row[]): Promise<Opened[]> {
    const length = rows[0]?.length;
    if (this.#line?.room === 0 || this.#line?.length !== length) this.#hangUp();
    const line = (this.#line ??= await this.#dial(length, true));
    line.checkQuota(rows.length);
    const batch = rows.slice(0, Math.max(line.room, 1));
    const other = batch.findIndex((row) => row.length !== length);
    return line.infer(other < 0 ? batch : batch.slice(0, other));
  }

  /** A client that has had a connection `waits` for a server that is busy or absent. */
  async #dial(length: number | undefined, waits: boolean): Promise<Line> {
    const { follows, timeout } = this.around.settings;
    const deadline = performance.now() + 1000 * timeout;
    for (let refusals = 0; ;) {
      const atLength = length === undefined ? undefined : this.plan.atLength(length);
      try {
        return await Line.open(this.around, atLength ?? this.plan);
      } catch (error) {
        const hasTime = performance.now() < deadline;
        if ((error as { isOtherPlan?: boolean }).isOtherPlan && follows && (hasTime || refusals === 0)) {
          // Behind a balancer, the servers have different plans for a while. Trying each plan more and more often
          // gets past any order in which it takes them.
          if (Number.isInteger(Math.log2(++refusals))) await this.#follow();
          else await sleep(RETRY_MS);
        } else if ((kindOf(error) === "busy" || error instanceof Unreachable) && waits && hasTime) {
          await sleep(RETRY_MS);
        } else {
          throw error;
        }
      } finally {
        atLength?.free();
      }
    }
  }

  async #follow(): Promise<void> {
    const changed = (how: string) =>
      new UfoError("mismatch", `the server now runs another plan, ${how}; connect again`);
    const next = await download(this.around).catch((error: unknown) => {
      const isUnfit = kindOf(error) === "model" || kindOf(error) === "input";
      throw isUnfit ? changed(`which this client cannot take (${failureOf(error).message})`) : error;
    });
    if (!next.hasInterfaceOf(this.plan)) throw changed("with other inputs, outputs, labels or tokenizer");
    this.plan.free();
    this.plan = next;
    this.#announce();
  }

  #announce(): void {
    this.around.host.report({
      type: "plan",
      info: JSON.parse(this.plan.describe()) as ModelInfo,
      file: this.plan.file(),
    });
  }

  /** A failed check is final. */
  async #watched<T>(work: () => Promise<T>): Promise<T> {
    if (this.#deviation) throw this.#deviation;
    try {
      return await work();
    } catch (error) {
      if (kindOf(error) === "deviated") {
        this.#deviation = error as Error;
        this.around.host.report({ type: "deviated", failure: failureOf(error) });
      }
      throw error;
    }
  }

  #hangUp(): void {
    this.#line?.close();
    this.#line = undefined;
  }
}

/** Downloads the server's plan, on a connection of its own, verifies it and checks its costs. */
async function download(around: Surroundings): Promise<Plan> {
  const { token, model, planId, maxTraffic, maxMemory } = around.settings;
  const link = await Link.open(around.host, around.settings);
  const plan = cut(around, await downloadPlan(link, token, model).finally(() => link.close()));
  if (planId !== undefined && (JSON.parse(plan.describe()) as ModelInfo).planId !== planId) {
    throw new UfoError("mismatch", "the server's plan is not the pinned one; leave the option plan out to take it");
  }
  plan.checkCosts(maxTraffic, maxMemory);
  return plan;
}

function cut({ settings }: Surroundings, plan: Plan): Plan {
  return typeof settings.length === "number" ? plan.atLength(settings.length) : plan;
}
