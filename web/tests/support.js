/** Plans, servers and the packed package, for the tests. `.ci/run web` says where they are. */

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath, pathToFileURL } from "node:url";

const here = (path) => fileURLToPath(new URL(path, import.meta.url));
const program = (name) => join(process.env.UFO_PROGRAMS ?? here("../../target/release"), name);
const installed = process.env.UFO_INSTALLED;

export const TOKEN = "a token that is long enough";
export const models = here("../../models");
export const site = installed ? join(installed, "node_modules/ufo-client/dist") : here("../dist");
export const library = await import(pathToFileURL(installed ? join(installed, "index.mjs") : here("../dist/node.js")));
export const folder = mkdtempSync(join(tmpdir(), "ufo-"));
export const at = (name) => join(folder, name);

const children = [];
after(() => {
  for (const child of children) child.kill("SIGKILL");
  rmSync(folder, { recursive: true });
});

export function run(name, ...words) {
  return execFileSync(program(name), words, { cwd: folder, encoding: "utf8", stdio: "pipe" });
}

export function compile(plan, model, calibration, ...flags) {
  run("ufoc", model, "-o", plan, "--calib", calibration, "--weight-bits", "6", "--act-bits", "6", ...flags);
}

/** Writes a model for a table and one for text, each with its data. */
export function writeModels() {
  execFileSync(process.env.UFO_PYTHON ?? "python3", [here("make_models.py"), folder]);
}

/** The bytes of the first output's elements, as `--clear` gives them. */
export function clear(plan, ...input) {
  run("ufo-run", plan, "--clear", ...input, "--output", "clear.npy");
  const file = readFileSync(at("clear.npy"));
  return file.subarray(10 + file.readUInt16LE(8));
}

export function bytesOf(answers) {
  return Buffer.concat(answers.map(({ outputs }) => Buffer.from(outputs[0].data.buffer)));
}

export async function eventually(happened) {
  for (const deadline = Date.now() + 60_000; !(await happened()); await sleep(10)) {
    assert(Date.now() < deadline, `gave up waiting until ${happened}`);
  }
}

export function start(command, ...words) {
  const child = spawn(command, words, { cwd: folder, stdio: ["ignore", "ignore", "pipe"] });
  children.push(child);
  child.log = "";
  child.stderr.on("data", (text) => (child.log += text));
  return child;
}

/** On a free port, unless the flags name one. */
export async function serve(...flags) {
  const server = start(
    program("ufo-run"),
    ...(flags.includes("--listen") ? [] : ["--listen", "127.0.0.1:0"]),
    ...flags,
  );
  await eventually(() => /listening on \S+\n/.test(server.log) || server.exitCode !== null);
  server.address = /listening on (\S+)/.exec(server.log)?.[1] ?? assert.fail(server.log);
  server.url = `ws://${server.address}`;
  server.reload = async () => {
    const count = () => server.log.split("reloaded").length;
    const before = count();
    server.kill("SIGHUP");
    await eventually(() => count() > before);
  };
  return server;
}

export async function freePort() {
  const listener = createServer().listen(0, "127.0.0.1");
  await once(listener, "listening");
  const { port } = listener.address();
  await once(listener.close(), "close");
  return port;
}
