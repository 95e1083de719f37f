/** What a browser or Node gives the worker. */

import type { Report } from "../messages.js";

export interface Host {
  socket(url: string): WebSocket;
  compile(module: URL): Promise<WebAssembly.Module>;
  report(report: Report): void;
}
