/** Waiting. */

/** A longer timer would fire at once. */
export const LONGEST_MS = 2 ** 31 - 1;

export function sleep(milliseconds: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, Math.min(milliseconds, LONGEST_MS)));
}

/** Holds this thread until `performance.now()` reaches `end`, so that not even a socket's events are handled. */
export function blockUntil(end: number): void {
  while (performance.now() < end);
}

/** For `work` whose time depends on a secret. It ends after `least` milliseconds, or twice or four times that, and so on. */
export function inCoarseTime<T>(least: number, work: () => T): T {
  const start = performance.now();
  const result = work();
  const taken = performance.now() - start;
  blockUntil(start + least * 2 ** Math.ceil(Math.log2(Math.max(taken / least, 1))));
  return result;
}
