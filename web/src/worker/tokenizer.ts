/** Runs a plan's tokenizer, which may be hostile, so that no text can make the client fail. */

import { UfoError } from "../error.js";
import * as bindings from "../wasm/ufo_web_tokenizer.js";
import type { Host } from "./host.js";

export class Tokenizer {
  #engine: bindings.Tokenizer;
  /** What it takes to start afresh after a panic. */
  readonly loadMilliseconds: number;

  private constructor(private readonly definition: string) {
    const start = performance.now();
    this.#engine = new bindings.Tokenizer(definition);
    this.loadMilliseconds = performance.now() - start;
  }

  /** Whether this fails depends on the plan alone. */
  static async load(host: Host, definition: string): Promise<Tokenizer> {
    await bindings.default({
      module_or_path: await host.compile(new URL("../wasm/ufo_web_tokenizer_bg.wasm", import.meta.url)),
    });
    try {
      return new Tokenizer(definition);
    } catch (error) {
      throw new UfoError("model", `the tokenizer cannot be used: ${(error as Error).message}`);
    }
  }

  /** For a text or a pair, in the form that the client's module takes. Nothing if the tokenizer fails on one. */
  ids(texts: string[]): Uint32Array[] | undefined {
    const all = texts.map((text) => this.#guarded((engine) => engine.ids(text)));
    return all.every((ids) => ids !== undefined) ? all : undefined;
  }

  spell(id: number): string {
    return this.#guarded((engine) => engine.spell(id)) ?? "";
  }

  #guarded<T>(work: (engine: bindings.Tokenizer) => T): T | undefined {
    try {
      return work(this.#engine);
    } catch {
      // A panic leaves the module's memory in any state, so it starts afresh.
      bindings.__wbg_reset_state();
      this.#engine = new bindings.Tokenizer(this.definition);
      return undefined;
    }
  }
}
