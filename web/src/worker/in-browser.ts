/** The worker's entry in a browser. */

import type { Request } from "../messages.js";
import { answering } from "./requests.js";

const answer = answering({
  socket: (url) => new WebSocket(url),
  async compile(module) {
    // Not streamed, since that needs the host to know the media type.
    const response = await fetch(module);
    if (!response.ok) throw new Error(`${module.href} gave status ${response.status}`);
    return WebAssembly.compile(await response.arrayBuffer());
  },
  report: (report) => postMessage(report),
});
onmessage = (event: MessageEvent<Request>) => answer(event.data);
