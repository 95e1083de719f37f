/** From a caller's options to the worker's settings. */

import { UfoError } from "./error.js";
import type { Settings } from "./messages.js";
import type { Options } from "./types.js";

const LOOPBACK = /^(localhost|127(\.\d+){3}|\[::1\])$/;

export async function settingsOf(address: string, options: Options): Promise<Settings> {
  const { token, model, length, plan, prepare = 1, timeout = 15, maxTraffic = 1e9, maxMemory = 2e9 } = options;
  for (const [name, value] of Object.entries({ token, model })) {
    check(value === undefined || typeof value === "string", `${name} must be a string`);
  }
  for (const [name, value] of Object.entries({ timeout, maxTraffic, maxMemory })) {
    check(typeof value === "number" && value > 0, `${name} must be a number above zero`);
  }
  check(Number.isInteger(prepare) && prepare >= 0, "prepare must be a whole number");
  check(
    length === undefined || length === "shortest" || (Number.isInteger(length) && length > 0 && length < 2 ** 31),
    'length must be a number of tokens, or "shortest"',
  );
  const isFile = plan instanceof Blob || plan instanceof Uint8Array;
  check(
    plan === undefined || isFile || /^[0-9a-f]{64}$/.test(plan),
    "plan must be the contents of a plan's file, or a planId of 64 hexadecimal digits",
  );
  return {
    ...{ token, model, length, prepare, timeout, maxTraffic, maxMemory },
    url: checkedUrl(address, options.plainTcp === true),
    allowMissing: options.allowMissing === true,
    plan:
      plan instanceof Blob ? new Uint8Array(await plan.arrayBuffer()) : plan instanceof Uint8Array ? plan : undefined,
    planId: isFile ? undefined : plan,
    follows: plan === undefined,
    isResumed: false,
  };
}

function checkedUrl(address: string, allowsPlain: boolean): string {
  const expected =
    "the address must look like wss://example.org:7000 or, on this machine, ws://127.0.0.1:7000, with no password, query or fragment";
  let url: URL;
  try {
    url = new URL(address);
  } catch {
    throw new UfoError("input", expected);
  }
  check(/^wss?:$/.test(url.protocol) && url.username + url.password + url.search + url.hash === "", expected);
  if (url.protocol === "ws:" && !allowsPlain && !LOOPBACK.test(url.hostname)) {
    throw new UfoError("denied", "a server beyond this machine needs wss://; the option plainTcp goes without");
  }
  return url.href;
}

function check(holds: boolean, message: string): void {
  if (!holds) throw new UfoError("input", message);
}
