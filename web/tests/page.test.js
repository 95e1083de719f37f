/** The page in Chromium, against real servers. With `UFO_SCREENSHOTS=DIR`, it keeps a picture of each state. */

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { cpSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";
import { launch } from "./chromium.js";
import {
  TOKEN,
  at,
  clear,
  compile,
  eventually,
  freePort,
  models,
  run,
  serve,
  site,
  start,
  writeModels,
} from "./support.js";

const seven = join(models, "seven.png");
const MARKUP = "<img src=x onerror=alert(7)>";
const PHONE = { viewport: { width: 360, height: 740 }, isMobile: true, hasTouch: true };

writeModels();
writeFileSync(
  at("labels"),
  ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"].join("\n"),
);
writeFileSync(at("tags"), `plain\n${MARKUP}`);
writeFileSync(at("token"), TOKEN);
compile("digits.bin", join(models, "digits.onnx"), join(models, "digits_calibration.npz"), "--labels", "labels");
compile("shapes.bin", join(models, "shapes.onnx"), join(models, "shapes_calibration.npz"));
compile("table.bin", "table.onnx", "rows.csv");
compile("text.bin", "text.onnx", "texts.txt", "--tokenizer", "tokenizer.json", "--lengths", "8", "--labels", "tags");

const browser = await launch();
after(() => browser.close());

/** The page must load nothing from elsewhere, and throw nothing. */
async function open(context, url, options = {}) {
  const page = await browser.newPage({ viewport: { width: 760, height: 700 }, ignoreHTTPSErrors: true, ...options });
  const faults = [];
  page.setDefaultTimeout(90_000);
  page.on("pageerror", (error) => faults.push(error.message)).on("dialog", () => faults.push("a dialog"));
  page.on("request", (request) => new URL(request.url()).origin === new URL(url).origin || faults.push(request.url()));
  context.after(async () => {
    await page.close();
    assert.deepEqual(faults, []);
  });
  await page.goto(url);
  return page;
}

async function shows(page, selector, text, picture) {
  await page.locator(`${selector}:visible`, { hasText: text }).first().waitFor();
  assert(await page.evaluate(() => document.documentElement.scrollWidth <= window.innerWidth), "it fits the screen");
  const folder = process.env.UFO_SCREENSHOTS;
  if (folder && picture) await page.screenshot({ path: join(folder, `${picture}.png`), fullPage: true });
}

async function classifies(page, picture) {
  await shows(page, "#prompt", "Your picture");
  await page.setInputFiles("#file", seven);
  await shows(page, ".classes li:first-child", "seven", picture);
}

/** A copy of the page that names its server. */
function hostedApart(name, server) {
  cpSync(site, at(name), { recursive: true });
  const html = readFileSync(at(`${name}/index.html`), "utf8");
  writeFileSync(at(`${name}/index.html`), html.replace('"ufo-server" content=""', `"ufo-server" content="${server}"`));
}

test("a wrong token, a right one by keyboard, a bad file and a right answer", async (context) => {
  const server = await serve("digits.bin", "--web", site, "--token-file", "token");
  const page = await open(context, `http://${server.address}/`);
  // Long before it opens, since the browser takes a while to start reporting it.
  page.on("filechooser", (chooser) => chooser.setFiles(seven));
  await shows(page, "label", "access token", "token");
  await page.keyboard.type("not the token of this server\n");
  await shows(page, "#error", "does not accept this token", "wrong-token");
  await page.fill("#token", TOKEN);
  await page.keyboard.press("Enter");
  await shows(page, "#prompt", "Your picture");
  await shows(page, "#status", "Ready", "ready");
  await shows(page, "#trust-same", "rests on trusting the code");
  await page.setInputFiles("#file", {
    name: "cut.png",
    mimeType: "image/png",
    buffer: readFileSync(seven).subarray(0, 60),
  });
  await shows(page, "#error", "cannot be used", "bad-file");

  await page.press("#choose:enabled", "Enter");
  await shows(page, ".classes li:first-child", "seven", "classes");
  assert.equal(await page.evaluate(() => document.activeElement.id), "result");
  assert(!server.log.includes(TOKEN));
});

test("a picture may be dropped or pasted, and one far outside the calibration is pointed out", async (context) => {
  const server = await serve("digits.bin", "--web", site);
  const page = await open(context, `http://${server.address}/`);
  const hand = (kind, contents) =>
    page.evaluate(
      ([kind, contents]) => {
        const data = new DataTransfer();
        data.items.add(new File([Uint8Array.from(contents)], "picture"));
        const isDrop = kind === "drop";
        const event = isDrop
          ? new DragEvent(kind, { dataTransfer: data })
          : new ClipboardEvent(kind, { clipboardData: data });
        document.dispatchEvent(event);
      },
      [kind, [...contents]],
    );
  await shows(page, "#prompt", "Your picture");
  await hand("drop", readFileSync(seven));
  await shows(page, ".classes li:first-child", "seven");
  await hand("paste", readFileSync(at("white.png")));
  await shows(page, ".warning", "unlike those that the model was prepared for", "out-of-range");
});

test("the browser's answers equal --clear bit for bit, from the same picture file", async (context) => {
  const server = await serve("--models", ".", "--web", site, "--cert", certificate());
  const page = await open(context, `https://${server.address}/`);
  for (const [model, file] of [
    ["digits", seven],
    ["shapes", join(models, "shapes.png")],
  ]) {
    const bytes = await page.evaluate(
      async ([model, contents]) => {
        const { connect } = await import("./browser.js");
        const client = await connect(`wss://${location.host}`, { model, timeout: 60 });
        const [answer] = await client.infer(new Blob([Uint8Array.from(contents)]));
        await client.close();
        return [...new Uint8Array(answer.outputs[0].data.buffer)];
      },
      [model, [...readFileSync(file)]],
    );
    assert.deepEqual(Buffer.from(bytes), clear(`${model}.bin`, "--input", file));
  }
});

test("on a phone, the page adapts to a mask, a table and a text, and labels stay text", async (context) => {
  const server = await serve("--models", ".", "--web", site);
  const page = await open(context, `http://${server.address}/`, PHONE);
  const choose = async (model, prompt) => {
    await page.selectOption("#model", model);
    await shows(page, "#prompt", prompt);
  };
  await shows(page, "#photograph", "Take a photo");
  await choose("shapes", "Your picture");
  await page.setInputFiles("#camera", join(models, "shapes.png"));
  await shows(page, ".key", "background", "phone-mask");

  await choose("table", "Your table");
  await shows(page, "#file-hint", "age, rooms, income");
  await page.setInputFiles("#file", at("three.csv"));
  await shows(page, "#result a", "Save all 3", "phone-table");
  const first = clear("table.bin", "--input", "three.csv").readFloatLE();
  await shows(page, "td", String(Number(first.toPrecision(4))));

  await choose("text", "Your text");
  await page.fill("#text", "not a very fine film");
  await page.click("#text-input button");
  await shows(page, ".tokens", MARKUP, "phone-text");
  const printed = run("ufo-run", "text.bin", "--clear", "--text", "not a very fine film");
  const tagged = await page.$$eval(".tokens span", (spans) =>
    spans.map((span) => [...span.childNodes].map((node) => node.textContent).join("/")),
  );
  assert.equal(`text: ${tagged.join(" ")}`, printed.split("\n")[0]);
});

test("a cancellation, a server that dies midway, and another try", async (context) => {
  const server = await serve("digits.bin", "--web", site);
  const page = await open(context, `http://${server.address}/`, { colorScheme: "dark" });
  await shows(page, "#status", "Ready");
  // A server that is frozen holds the inference in its middle.
  server.kill("SIGSTOP");
  await page.setInputFiles("#file", seven);
  await shows(page, "#cancel", "Cancel", "working");
  await page.keyboard.press("Enter");
  await shows(page, "#status", "Cancelled");
  server.kill("SIGCONT");
  await classifies(page);

  server.kill("SIGSTOP");
  await page.setInputFiles("#file", seven);
  await shows(page, "#cancel", "Cancel");
  server.kill("SIGKILL");
  await shows(page, "#error", "cannot be reached", "disconnected");
  await serve("digits.bin", "--web", site, "--listen", server.address);
  await page.click("#retry");
  await shows(page, ".classes li:first-child", "seven", "dark");
});

test("a page from another site needs --allow-origin, and works behind nginx as documented", async (context) => {
  const [port, proxy, behind] = [await freePort(), await freePort(), await freePort()];
  hostedApart("apart", `wss://127.0.0.1:${proxy}`);
  await serve("table.bin", "--web", "apart", "--listen", `127.0.0.1:${port}`);
  const guide = readFileSync(new URL("../../docs/guides/browser.md", import.meta.url), "utf8");
  const documented = /```nginx\n([^`]*)/.exec(guide)[1].replace(/\/etc\/ssl\/\w+\.pem/g, certificate());
  const block = documented.replace("443", `127.0.0.1:${proxy}`).replace("7000", behind);
  const paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path .;`).join(" ");
  writeFileSync(
    at("nginx.conf"),
    `daemon off; master_process off; pid nginx.pid; events {} http { access_log off; ${paths} ${block} }`,
  );
  start("nginx", "-e", "stderr", "-p", at(""), "-c", at("nginx.conf"));

  const strict = await serve("digits.bin", "--listen", `127.0.0.1:${behind}`);
  const page = await open(context, `http://localhost:${port}/`);
  await shows(page, "#error", "--allow-origin", "other-site");
  await eventually(async () => strict.log.includes("may not connect") || (await page.click("#retry")));
  strict.kill("SIGKILL");
  await eventually(() => strict.signalCode);
  await serve("digits.bin", "--listen", `127.0.0.1:${behind}`, "--allow-origin", `http://localhost:${port}`);
  await page.click("#retry");
  await classifies(page);
  await shows(page, "#trust-apart", "whoever hosts it");
});

/** The path of a self-signed certificate with its key. */
function certificate() {
  const key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", "-", "-out", "-"];
  const name = ["-subj", "/CN=localhost", "-addext", "subjectAltName=DNS:localhost"];
  writeFileSync(at("own.pem"), execFileSync("openssl", ["req", "-x509", ...key, ...name], { stdio: "pipe" }));
  return at("own.pem");
}
