/** The controls for an input, fitted to what the model takes. */

import type { Input, ModelInfo } from "../browser.js";
import { byId } from "./dom.js";

const SHOWN_COLUMNS = 12;

export function showInputs({ takes, columns, inputs }: ModelInfo): void {
  byId("prompt").textContent = { picture: "Your picture", text: "Your text", table: "Your table" }[takes];
  byId("text-input").hidden = takes !== "text";
  byId("file-input").hidden = takes === "text";
  byId("photograph").hidden = takes !== "picture";
  byId<HTMLInputElement>("file").accept =
    takes === "picture" ? "image/png,image/jpeg,image/webp,image/bmp,image/tiff" : ".csv,.tsv,.npy,.npz";
  const count = inputs.reduce((sum, { shape }) => sum + shape.reduce((a, b) => a * b, 1), 0);
  const named = `the columns ${columns.slice(0, SHOWN_COLUMNS).join(", ")}${columns.length > SHOWN_COLUMNS ? ", …" : ""}`;
  byId("file-hint").textContent =
    takes === "picture"
      ? "Drop a picture here, or paste one."
      : `Drop a CSV file here, with a row for each case and ${columns.length > 0 ? named : `${count} columns`}.`;
  byId("input").hidden = false;
}

/** `ask` is called for each input that the user gives while the controls are enabled. */
export function listenForInputs(ask: (input: Input) => void): void {
  const takeFile = (file?: File) => {
    const isOpen = !byId("input").hidden && !byId("file-input").hidden && !byId<HTMLFieldSetElement>("input").disabled;
    if (file && isOpen) ask(file);
  };
  for (const [button, id] of [
    ["choose", "file"],
    ["photograph", "camera"],
  ] as const) {
    const picker = byId<HTMLInputElement>(id);
    byId(button).onclick = () => picker.click();
    picker.onchange = () => {
      takeFile(picker.files?.[0]);
      // So that the same file can be chosen again.
      picker.value = "";
    };
  }
  document.onpaste = (event) => takeFile(event.clipboardData?.files[0]);
  document.ondragleave = () => document.body.classList.remove("dragging");
  document.ondragover = (event) => {
    event.preventDefault();
    document.body.classList.add("dragging");
  };
  document.ondrop = (event) => {
    event.preventDefault();
    document.body.classList.remove("dragging");
    takeFile(event.dataTransfer?.files[0]);
  };
  byId("text-input").onsubmit = (event) => {
    event.preventDefault();
    const [text, textPair] = [byId<HTMLTextAreaElement>("text").value, byId<HTMLTextAreaElement>("pair").value];
    ask(textPair === "" ? text : { text, textPair });
  };
}
