/** The package in Node, against real servers. */

import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { connect as connectTcp, createServer } from "node:net";
import { join } from "node:path";
import { test } from "node:test";
import { gzipSync } from "node:zlib";
import {
  TOKEN,
  at,
  bytesOf,
  clear,
  compile,
  eventually,
  library,
  models,
  run,
  serve,
  site,
  writeModels,
} from "./support.js";

const { connect, listModels } = library;
const digits = [join(models, "digits.onnx"), join(models, "digits_calibration.npz")];
const seven = join(models, "seven.png");
const fixture = (name) => join(models, "../tests/fixtures/v3", name);
/** From a table's cell to an element of each type of array. */
const READERS = {
  Array: (cell) => cell,
  BigInt64Array: BigInt,
  Float32Array: (cell) => Math.fround(cell),
  Uint8Array: (cell) => Number(cell === "true"),
};
const blob = (path) => new Blob([readFileSync(path)]);

writeModels();
compile("digits.bin", ...digits);
compile("table.bin", "table.onnx", "rows.csv");
compile("text.bin", "text.onnx", "texts.txt", "--tokenizer", "tokenizer.json", "--lengths", "4,8");
writeFileSync(at("token"), TOKEN);

async function connected(context, url, options) {
  const client = await connect(url, { timeout: 60, ...options });
  context.after(() => client.close());
  return client;
}

test("the module is small", () => {
  assert(gzipSync(readFileSync(join(site, "wasm/ufo_web_client_bg.wasm"))).length <= 1.5e6);
});

test("answers equal --clear, and bytes are as predicted", async (context) => {
  const phases = new Set();
  const server = await serve("digits.bin");
  const client = await connected(context, server.url, { prepare: 2, onProgress: ({ phase }) => phases.add(phase) });
  await eventually(() => client.prepared === 2);
  const answers = await client.infer(blob(seven));
  assert.deepEqual(bytesOf(answers), clear("digits.bin", "--input", seven));
  assert.deepEqual(
    [answers[0].top[0].index, answers[0].outputs[0].shape, client.inputs[0].shape],
    [7, [10], [1, 28, 28]],
  );
  assert.equal(answers[0].outOfRange, false);

  const pixels = Uint8Array.from({ length: 3 * 784 }, (_, at) => (at * at) % 256);
  const [bytes, floats] = await Promise.all(
    [pixels, Float32Array.from(pixels, (x) => x / 255)].map((x) => client.infer(x)),
  );
  assert.deepEqual([bytes.length, bytesOf(bytes)], [3, bytesOf(floats)]);
  for (const bad of [
    new Blob(["no picture"]),
    new Float32Array(5),
    new Float32Array(784).fill(NaN),
    "text",
    [],
    {},
    () => 0,
  ]) {
    await assert.rejects(client.infer(bad), { name: "UfoError", kind: "input" });
  }
  assert.equal((await client.infer([blob(seven), pixels])).length, 4);
  assert.deepEqual([client.stats.inferences, client.stats.bytes.total], [11, client.stats.predictedBytes]);
  assert.deepEqual([client.stats.bytes.setup, [...phases]], [client.info.bytes.setup, ["setup", "offline", "online"]]);
  await client.close();
  await assert.rejects(client.infer(pixels), { kind: "disconnected" });
});

test("tables and texts equal --clear, at each length", async (context) => {
  const server = await serve("--models", ".");
  assert.deepEqual(await listModels(server.url), ["digits", "table", "text"]);
  await assert.rejects(connect(server.url), { kind: "mismatch", message: /option model/ });
  const table = await connected(context, server.url, { model: "table" });
  assert.deepEqual(bytesOf(await table.infer(blob(at("three.csv")))), clear("table.bin", "--input", "three.csv"));
  for (const length of [undefined, 4, "shortest"]) {
    const client = await connected(context, server.url, { model: "text", length });
    for (const text of ["a fine film", "not a very dull book"]) {
      const [answer] = await client.infer(text);
      assert.deepEqual(
        bytesOf([answer]),
        clear("text.bin", "--text", text, ...(length ? ["--length", `${length}`] : [])),
      );
      assert.equal(
        answer.notes.some(({ text }) => text.includes("cut")),
        length === 4 && text.length > 11,
      );
    }
  }
});

test("outputs of every type, pairs of texts and missing values equal --clear", async (context) => {
  const answers = async (name, input, options) => {
    const server = await serve(fixture(`${name}.bin`));
    return (await connected(context, server.url, options)).infer(input);
  };
  const types = new Set();
  for (const [name, rows] of [
    ["table", "rows.csv"],
    ["decisions", "columns.csv"],
    ["features", "signals.csv"],
  ]) {
    const found = await answers(name, blob(fixture(rows)), { allowMissing: true });
    run(
      "ufo-run",
      fixture(`${name}.bin`),
      "--clear",
      "--allow-missing",
      "--input",
      fixture(rows),
      "--output",
      "all.csv",
    );
    const lines = readFileSync(at("all.csv"), "utf8").trim().split("\n").slice(1);
    assert.equal(found.length, lines.length);
    for (const [row, { outputs }] of found.entries()) {
      const cells = lines[row].split(",");
      for (const { data } of outputs) {
        types.add(data.constructor.name);
        for (const value of data) assert.equal(value, READERS[data.constructor.name](cells.shift()));
      }
    }
  }
  assert.deepEqual([...types].sort(), Object.keys(READERS));

  const pair = { text: "a fine film", textPair: "not dull" };
  assert.deepEqual(
    bytesOf(await answers("pairs", pair)),
    clear(fixture("pairs.bin"), "--text", pair.text, "--text-pair", pair.textPair),
  );
});

test("tokens, quotas, pins and caps have their kinds of error", async (context) => {
  const { url } = await serve("digits.bin", "--token-file", "token", "--max-queries", "2");
  const token = TOKEN;
  await assert.rejects(connect(url, { token: "another token of some length" }), {
    kind: "denied",
    message: /option token/,
  });
  await assert.rejects(connect(url, { token, maxTraffic: 1000 }), { kind: "model", message: /maxTraffic/ });
  await assert.rejects(connect(url, { token, maxMemory: 1e6 }), { kind: "model", message: /maxMemory/ });
  await assert.rejects(connect(url, { token, plan: "ab".repeat(32) }), { kind: "mismatch" });
  await assert.rejects(connect(url, { token, plan: blob(at("table.bin")) }), { kind: "mismatch" });
  await assert.rejects(connect(url, { token, plan: new Uint8Array(99) }), { kind: "model" });
  await assert.rejects(connect(`${url}/?token=${token}`), { kind: "input" });
  await assert.rejects(connect("ws://example.invalid"), { kind: "denied", message: /wss:/ });
  const client = await connected(context, url, { token, plan: blob(at("digits.bin")) });
  await assert.rejects(client.infer(new Uint8Array(3 * 784)), { kind: "quota", message: /2 queries/ });
  assert.equal((await client.infer(new Uint8Array(2 * 784))).length, 2);
  await assert.rejects(client.infer(blob(seven)), { kind: "quota" });
});

test("a client outlives a cancellation, a restart and an upgrade, unless it pinned its plan", async (context) => {
  compile("changing.bin", ...digits);
  const first = await serve("changing.bin");
  let onProgress;
  const client = await connected(context, first.url, { prepare: 0, onProgress: (progress) => onProgress?.(progress) });
  const pinned = await connected(context, first.url, { plan: client.planId });
  const isRight = async () =>
    assert.deepEqual(bytesOf(await client.infer(blob(seven))), clear("changing.bin", "--input", seven));

  const cancelling = new AbortController();
  onProgress = () => cancelling.abort();
  await assert.rejects(client.infer(new Uint8Array(50 * 784), { signal: cancelling.signal }), { name: "AbortError" });
  await isRight();

  onProgress = () => first.kill("SIGKILL");
  const interrupted = isRight();
  await once(first, "exit");
  const second = await serve("changing.bin", "--listen", first.address);
  await interrupted;

  compile("changing.bin", ...digits, "--network", "wan");
  await second.reload();
  await isRight();
  assert.notEqual(client.planId, pinned.planId);
  await assert.rejects(pinned.infer(blob(seven)), { kind: "mismatch" });
});

test("after a failed check, nothing connects again", async (context) => {
  const server = await serve("digits.bin");
  const connections = [];
  /** Once this is set, the relay changes it in what the server says. */
  let planId = undefined;
  const relay = createServer((near) => {
    const far = connectTcp(Number(server.address.split(":")[1]), "127.0.0.1");
    connections.push(near);
    near.pipe(far);
    far.on("data", (bytes) => {
      if (planId && bytes.includes(planId)) bytes[bytes.indexOf(planId)] ^= 1;
      near.write(bytes);
    });
    for (const end of [near, far]) end.on("error", () => {}).on("close", () => [near, far].map((end) => end.end()));
  }).listen(0, "127.0.0.1");
  context.after(() => relay.close());
  await once(relay, "listening");
  const client = await connected(context, `ws://127.0.0.1:${relay.address().port}`, { prepare: 0 });
  planId = Buffer.from(client.planId, "hex");
  connections[1].destroy();
  for (let call = 0; call < 2; call++) await assert.rejects(client.infer(blob(seven)), { kind: "deviated" });
  assert.equal(connections.length, 3);
});
