/**
 * Cold inferences in Chromium beside the native client's, in turns against one server with one thread:
 *
 *     node web/benchmark.js PLAN.bin PICTURE|TEXT [TURNS]
 */

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { existsSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { launch } from "./tests/chromium.js";

const here = (path) => fileURLToPath(new URL(path, import.meta.url));
const [plan, given, turns = "7"] = process.argv.slice(2);
const program = join(process.env.UFO_PROGRAMS ?? here("../target/release"), "ufo-run");
const [isFile, scratch] = [existsSync(given), mkdtempSync(join(tmpdir(), "ufo-"))];
const server = spawn(program, [plan, "--listen", "127.0.0.1:0", "--threads", "1", "--web", here("dist")]);
const browser = await launch();
try {
  const address = await new Promise((resolve) => {
    createInterface(server.stderr).on("line", (line) => line.startsWith("listening") && resolve(line.split(" ")[2]));
  });
  const runs = [];
  for (let turn = 0; turn < Number(turns); turn++) {
    const [native, own] = [nativeRun(address), await browserRun(address)];
    assert.deepEqual(Buffer.from(own.output), native.output, "the answers differ");
    runs.push({ native, own });
  }
  const middle = (values) => values.sort((a, b) => a - b)[values.length >> 1];
  const median = (figure) => middle(runs.map(figure)).toFixed(2);
  console.log("| Time | Native, s | Chromium, s | Ratio |\n|---|---:|---:|---:|");
  for (const key of ["whole", "total", "online"]) {
    const ratio = median(({ native, own }) => own[key] / native[key]);
    console.log(`| ${key} | ${median(({ native }) => native[key])} | ${median(({ own }) => own[key])} | ${ratio} |`);
  }
  console.log(`\nWebAssembly memory: ${median(({ own }) => own.memory / 1e6)} MB`);
  console.log(`The renderer's peak memory: ${median(({ own }) => own.peak / 1e6)} MB`);
} finally {
  await browser.close();
  server.kill();
  rmSync(scratch, { recursive: true });
}

/** `whole` has the start of the program, or of the worker, and the download of the plan; `total` only the protocol. */
function nativeRun(address) {
  const [start, stats, output] = [performance.now(), join(scratch, "stats.json"), join(scratch, "y.npy")];
  const files = [isFile ? "--input" : "--text", given, "--stats", stats, "--output", output];
  execFileSync(program, ["--connect", address, "--threads", "1", ...files], { stdio: "pipe" });
  const [whole, file] = [(performance.now() - start) / 1000, readFileSync(output)];
  return { whole, ...JSON.parse(readFileSync(stats)).seconds, output: file.subarray(10 + file.readUInt16LE(8)) };
}

/** In a new profile, so that nothing is cached. The page itself is not loaded, since it would connect too. */
async function browserRun(address) {
  const page = await browser.newPage();
  await page.goto(`http://${address}/page.css`);
  const input = isFile ? [...readFileSync(given)] : given;
  const run = await page.evaluate(async (input) => {
    const start = performance.now();
    const { connect } = await import("/browser.js");
    const client = await connect(`ws://${location.host}`, { prepare: 0 });
    const [answer] = await client.infer(Array.isArray(input) ? new Blob([Uint8Array.from(input)]) : input);
    const whole = (performance.now() - start) / 1000;
    const { seconds, memoryBytes } = client.stats;
    return { whole, ...seconds, memory: memoryBytes, output: [...new Uint8Array(answer.outputs[0].data.buffer)] };
  }, input);
  const { processInfo } = await (await browser.newBrowserCDPSession()).send("SystemInfo.getProcessInfo");
  const peak = ({ id }) => 1024 * Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${id}/status`, "utf8"))[1]);
  run.peak = Math.max(...processInfo.filter(({ type }) => type === "renderer").map(peak));
  await page.close();
  return run;
}
