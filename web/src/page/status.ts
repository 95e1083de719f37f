/** What the page says while it works, and when it fails. */

import { type ErrorKind, type Progress, UfoError } from "../browser.js";
import { byId, megabytes } from "./dom.js";

const ADVICE: Record<ErrorKind, string> = {
  input: "This input cannot be used. Choose another.",
  model: "This model cannot run in a browser. Tell the server's operator, or use the program ufo-run.",
  denied: "The server does not accept this token. Check it, or ask the server's operator for one.",
  quota: "You have too few queries left. Send less, wait for your quota to renew, or ask the server's operator.",
  busy: "The server is busy. Try again in a moment.",
  disconnected: "The server cannot be reached. Check your connection, and try again.",
  mismatch: "The server's model is not the one that this page expects. Try again, or tell the server's operator.",
  deviated: "The server broke the rules of the protocol. Your input is safe, but do not use this server again.",
  other: "Something went wrong. Try again, or use another browser.",
};
const PHASES = { setup: "Connecting", offline: "Preparing an inference", online: "Computing the answer" };

export function showStatus(text: string, isWorking = false): void {
  byId("status").textContent = text;
  // It keeps its room, so that nothing below it jumps.
  byId("progress").style.visibility = isWorking ? "visible" : "hidden";
  byId("progress").removeAttribute("value");
}

export function showProgress({ phase, bytes, total }: Progress): void {
  // A screen reader announces each change of the status, so the numbers stay out of it.
  const text = `${PHASES[phase]}, which sends ${megabytes(total)}…`;
  if (byId("status").textContent !== text) showStatus(text, true);
  byId<HTMLProgressElement>("progress").value = bytes / total;
}

/** `retry` is offered where trying again may help. */
export function showError(error: unknown, retry: () => void): void {
  const kind = error instanceof UfoError ? error.kind : "other";
  byId("advice").textContent = ADVICE[kind];
  byId("cause").textContent = kind === "denied" ? "" : `Details: ${(error as Error).message}`;
  byId("retry").hidden = ["input", "model", "denied", "deviated"].includes(kind);
  byId("retry").onclick = retry;
  byId("error").hidden = false;
  showStatus("");
}

export function hideError(): void {
  byId("error").hidden = true;
}
