/** The package, for browsers. */

import { Client } from "./client.js";
import type { Report, Spawn } from "./messages.js";
import type { Options } from "./types.js";

export { Client } from "./client.js";
export { UfoError } from "./error.js";
export type * from "./types.js";

const spawn: Spawn = (hear, crashed) => {
  // Bundlers find the worker by this very spelling.
  const worker = new Worker(new URL("./worker/in-browser.js", import.meta.url), { type: "module" });
  worker.onmessage = (event: MessageEvent<Report>) => hear(event.data);
  worker.onerror = (event) => crashed(event.message || "its files could not be loaded; reload the page");
  return { post: (request) => worker.postMessage(request), end: () => worker.terminate() };
};

/** Connects to the server at a `wss://` address, takes its plan and runs set-up. */
export function connect(url: string, options: Options = {}): Promise<Client> {
  return Client.connect(spawn, url, options);
}

/** The names of the server's models. */
export function listModels(url: string, options: Options = {}): Promise<string[]> {
  return Client.list(spawn, url, options);
}
