/** The page: it connects, takes an input and shows the answer. */

import { type Client, type Input, type Options, UfoError, connect, listModels } from "../browser.js";
import { render } from "./answers.js";
import { byId, megabytes, setting } from "./dom.js";
import { listenForInputs, showInputs } from "./inputs.js";
import { hideError, showError, showProgress, showStatus } from "./status.js";

// The address is never taken from the page's own URL, where a link could send a visitor's token elsewhere.
const server = new URL(setting("server") ?? new URL(".", location.href).href.replace(/^http/, "ws"));
const models = byId<HTMLSelectElement>("model");
let token: string | undefined;
let client: Client | undefined;
/** Of the connecting or the inference that is running. */
let task: AbortController | undefined;

/** Runs one task at a time, and shows how it fails. */
async function attempt(work: (signal: AbortSignal) => Promise<void>, retry: () => void): Promise<void> {
  task?.abort();
  const own = (task = new AbortController());
  hideError();
  byId("result").hidden = true;
  try {
    await work(own.signal);
  } catch (error) {
    if (own.signal.aborted) return;
    const kind = error instanceof UfoError ? error.kind : "other";
    if (kind === "denied" || kind === "deviated") byId("input").hidden = true;
    if (kind === "denied") {
      byId("token-form").hidden = false;
      byId("token").focus();
    }
    if (kind === "denied" && token === undefined) showStatus("");
    else showError(error, kind === "mismatch" ? start : retry);
  } finally {
    if (task === own) task = undefined;
  }
}

function start(): void {
  void attempt(async (signal) => {
    byId("input").hidden = true;
    showStatus("Connecting…", true);
    await client?.close();
    // A page that came without TLS has nothing more to lose.
    const options: Options = { token, signal, plainTcp: location.protocol === "http:" };
    if (models.length === 0 && setting("model") === undefined) {
      models.replaceChildren(...(await listModels(server.href, options)).map((name) => new Option(name, name)));
      byId("model-choice").hidden = models.length < 2;
    }
    client = await connect(server.href, {
      ...options,
      model: setting("model") ?? (models.value || undefined),
      plan: setting("plan"),
      onProgress(progress) {
        if (progress.bytes < progress.total) showProgress(progress);
        else if (task === undefined) showStatus("Ready.");
      },
    });
    byId("token-form").hidden = true;
    showInputs(client.info);
    showStatus("Ready.");
  }, start);
}

function ask(input: Input): void {
  const work = async (signal: AbortSignal) => {
    if (client === undefined) return;
    const started = performance.now();
    setBusy(true);
    showStatus("Working…", true);
    try {
      show(client, await client.infer(input, { signal }), input, (performance.now() - started) / 1000);
      showStatus("Ready.");
    } catch (error) {
      if (signal.aborted) showStatus("Cancelled.");
      // These may have cost a quota.
      if (error instanceof UfoError && error.answers.length > 0)
        show(client, error.answers, input, (performance.now() - started) / 1000);
      throw error;
    } finally {
      setBusy(false);
    }
  };
  void attempt(work, () => ask(input));
}

function show({ info }: Client, answers: Parameters<typeof render>[1], input: Input, seconds: number): void {
  byId("answer").replaceChildren(...render(info, answers, input instanceof Blob ? input : undefined));
  const bytes = answers.length * (info.bytes.offline + info.bytes.online);
  const padding =
    info.lengths.length > 0
      ? ` Every text is padded to ${info.lengths.at(-1)} tokens, so its length stays hidden.`
      : "";
  byId("sent").textContent =
    `This took ${seconds.toFixed(1)} s. Your device and the server exchanged ${megabytes(bytes)} for it, ` +
    `all of which looks random to the server and is the same amount for any input.${padding}`;
  byId("result").hidden = false;
  byId("result").focus();
}

function setBusy(isBusy: boolean): void {
  byId<HTMLFieldSetElement>("input").disabled = models.disabled = isBusy;
  byId("cancel").hidden = !isBusy;
  if (isBusy) byId("cancel").focus();
}

byId("server").textContent = server.host;
byId(server.hostname === location.hostname ? "trust-same" : "trust-apart").hidden = false;
byId("cancel").onclick = () => task?.abort();
byId("token-form").onsubmit = (event) => {
  event.preventDefault();
  token = byId<HTMLInputElement>("token").value;
  start();
};
models.onchange = start;
listenForInputs(ask);
start();
