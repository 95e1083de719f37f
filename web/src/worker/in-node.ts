/** The worker's entry in Node. */

import { readFile } from "node:fs/promises";
import { parentPort } from "node:worker_threads";
import NodeSocket from "ws";
import { answering } from "./requests.js";

const answer = answering({
  socket: (url) => new NodeSocket(url, { perMessageDeflate: false }) as unknown as WebSocket,
  compile: async (module) => WebAssembly.compile(await readFile(module)),
  report: (report) => parentPort?.postMessage(report),
});
parentPort?.on("message", answer);
