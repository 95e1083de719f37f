/** Waiting. */

/** A longer timer would fire at once. */
const LONGEST_MS = 2 ** 31 - 1;

export function sleep(milliseconds: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, Math.min(milliseconds, LONGEST_MS)));
}

/**
 * For `work` whose time depends on a secret. Beside its result is a pause that ends `least` milliseconds after the
 * start, or twice or four times that, and so on. Nothing that a server sees may happen before.
 */
export function inCoarseTime<T>(least: number, work: () => T): [T, Promise<void>] {
  const start = performance.now();
  const result = work();
  const taken = performance.now() - start;
  return [result, sleep(least * 2 ** Math.ceil(Math.log2(Math.max(taken / least, 1))) - taken)];
}
