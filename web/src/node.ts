/** The package, for Node. */

import { Worker } from "node:worker_threads";
import { Client } from "./client.js";
import type { Spawn } from "./messages.js";
import type { Options } from "./types.js";

export { Client } from "./client.js";
export { UfoError } from "./error.js";
export type * from "./types.js";

const spawn: Spawn = (hear, crashed) => {
  // The caller's own flags, such as --input-type, may not suit a worker.
  const worker = new Worker(new URL("./worker/in-node.js", import.meta.url), { execArgv: [] });
  worker.on("message", hear).on("error", (error: Error) => crashed(error.message));
  return { post: (request) => worker.postMessage(request), end: () => void worker.terminate() };
};

/** Connects to the server at a `wss://` address, takes its plan and runs set-up. */
export function connect(url: string, options: Options = {}): Promise<Client> {
  return Client.connect(spawn, url, options);
}

/** The names of the server's models. */
export function listModels(url: string, options: Options = {}): Promise<string[]> {
  return Client.list(spawn, url, options);
}
