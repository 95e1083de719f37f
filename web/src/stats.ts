/** Sums of what connections have cost. */

import type { Stats } from "./types.js";

export function noStats(): Stats {
  const phases = () => ({ setup: 0, offline: 0, online: 0, total: 0 });
  return { inferences: 0, bytes: phases(), seconds: phases(), predictedBytes: 0, onlineRounds: 0, memoryBytes: 0 };
}

export function sumStats(a: Stats, b: Stats): Stats {
  const phases = (what: "bytes" | "seconds") => ({
    setup: a[what].setup + b[what].setup,
    offline: a[what].offline + b[what].offline,
    online: a[what].online + b[what].online,
    total: a[what].total + b[what].total,
  });
  return {
    inferences: a.inferences + b.inferences,
    bytes: phases("bytes"),
    seconds: phases("seconds"),
    predictedBytes: a.predictedBytes + b.predictedBytes,
    onlineRounds: a.onlineRounds + b.onlineRounds,
    memoryBytes: Math.max(a.memoryBytes, b.memoryBytes),
  };
}
