/** Answers, each in the form that suits its model. */

import type { Answer, ModelInfo, Output } from "../browser.js";
import { make } from "./dom.js";

const SHOWN_ROWS = 200;
const SHOWN_COLUMNS = 16;

/** Of the last picture and the last download, which hold memory until they are given up. */
let objectUrls: string[] = [];

export function render(info: ModelInfo, answers: Answer[], file?: Blob): HTMLElement[] {
  objectUrls.forEach((url) => URL.revokeObjectURL(url));
  objectUrls = [];
  const [first] = answers;
  if (first === undefined) return [];
  const isOnePicture = answers.length === 1 && file?.type.startsWith("image/");
  const parts = file && info.picture && isOnePicture ? [picture(info.picture, file, first)] : [];
  if (answers.length > 1 || info.gives === "numbers" || (first.top && !classifies(info, first)))
    parts.push(...table(info, answers));
  else if (first.top) parts.push(classes(first));
  else if (first.mask) parts.push(key(info, first.mask.classes));
  else if (first.tokens)
    parts.push(
      make("p", "tokens", ...first.tokens.map(({ token, label }) => make("span", "", token, make("small", "", label)))),
    );
  return [...warnings(answers), ...parts];
}

/** For a table, a vector without labels is as likely that of a regression, unless its numbers are shares. */
function classifies({ takes, labels }: ModelInfo, { top }: Answer): boolean {
  const areShares = top?.every(({ score }) => score === null || (score >= 0 && score <= 1));
  return top !== undefined && (takes !== "table" || labels.length > 0 || areShares === true);
}

function warnings(answers: Answer[]): HTMLElement[] {
  const unusual = answers.flatMap((answer, row) => (answer.outOfRange ? [row + 1] : []));
  const subject = answers.length === 1 ? "This input is" : `These rows are`;
  const rows = answers.length === 1 ? "" : `: ${unusual.join(", ")}`;
  const texts = answers.flatMap(({ notes }) =>
    notes.filter((note) => note.level === "warning").map((note) => note.text),
  );
  const others = new Set(texts.filter((text) => !text.includes("far outside the calibration")));
  const own =
    unusual.length > 0
      ? [`${subject} unlike those that the model was prepared for, so the answer may be wrong${rows}.`]
      : [];
  return [...own, ...Array.from(others, (text) => `The answer may be wrong: ${text}.`)]
    .slice(0, 5)
    .map((text) => make("p", "warning", text));
}

function objectUrl(blob: Blob): string {
  objectUrls.push(URL.createObjectURL(blob));
  return objectUrls.at(-1) ?? "";
}

/** The part that the model saw, under its mask if it has one. */
function picture(
  { height, width, resize }: NonNullable<ModelInfo["picture"]>,
  file: Blob,
  { mask }: Answer,
): HTMLElement {
  const image = Object.assign(make("img", ""), {
    src: objectUrl(file),
    alt: "Your picture, cropped as the model saw it",
  });
  image.style.scale = String((resize ?? Math.min(height, width)) / Math.min(height, width));
  const frame = make("div", "picture", image);
  frame.style.aspectRatio = `${width} / ${height}`;
  if (mask) {
    const canvas = Object.assign(make("canvas", ""), { width: mask.width, height: mask.height });
    const pixels = new ImageData(mask.width, mask.height);
    mask.classes.forEach((index, at) => pixels.data.set([...colour(index), index === 0 ? 0 : 150], 4 * at));
    canvas.getContext("2d")?.putImageData(pixels, 0, 0);
    frame.append(canvas);
  }
  return frame;
}

/** Neighbouring classes get hues far apart. */
function colour(index: number): number[] {
  return [0, 1, 2].map((channel) => 128 + 127 * Math.cos(2.4 * (index - 1) + (2 * Math.PI * channel) / 3));
}

function key(info: ModelInfo, mask: Uint32Array): HTMLElement {
  const counts = new Map<number, number>();
  for (const index of mask) counts.set(index, (counts.get(index) ?? 0) + 1);
  const entry = ([index, count]: [number, number]) => {
    const swatch = make("span", "swatch");
    if (index > 0) swatch.style.background = `rgb(${colour(index).join(" ")})`;
    const name = info.labels[index] ?? (index === 0 ? "background" : `class ${index}`);
    return make("li", "", swatch, `${name}: ${percent(count / mask.length)}`);
  };
  return make(
    "ul",
    "key",
    ...[...counts]
      .sort((a, b) => b[1] - a[1])
      .slice(0, 12)
      .map(entry),
  );
}

function classes({ top = [], outputs }: Answer): HTMLElement {
  const scores = Array.from(outputs[0]?.data instanceof Float32Array ? outputs[0].data : []);
  const areShares = scores.every((score) => score >= 0 && score <= 1);
  // Other scores are shown as they are, and only their bars are shares of a softmax.
  const best = top[0]?.score ?? 0;
  const sum = scores.reduce((sum, score) => sum + Math.exp(score - best), 0);
  const entry = ({ label, score }: (typeof top)[number]) => {
    if (score === null) return make("li", "", label);
    const bar = make("span", "bar");
    bar.style.width = `${Math.max(100 * (areShares ? score : Math.exp(score - best) / sum), 0.5)}%`;
    return make(
      "li",
      "",
      make("span", "", label),
      make("span", "", areShares ? percent(score) : `score ${score.toFixed(2)}`),
      bar,
    );
  };
  return make("ol", "classes", ...top.map(entry));
}

function table(info: ModelInfo, answers: Answer[]): HTMLElement[] {
  const names = ({ name, data }: Output, nth: number) =>
    Array.from({ length: data.length }, (_, at) => {
      const label = nth === 0 && info.labels.length === data.length ? info.labels[at] : undefined;
      return data.length === 1 ? name : (label ?? `${name}[${at}]`);
    });
  const hasClass = answers.every((answer) => classifies(info, answer));
  const header = ["row", ...(hasClass ? ["class"] : []), ...(answers[0]?.outputs.flatMap(names) ?? [])];
  const rows = answers.map(({ top, outputs }, row) => [
    String(row + 1),
    ...(hasClass ? [top?.[0]?.label ?? ""] : []),
    ...outputs.flatMap(({ data }) => Array.from<number | bigint | string>(data)),
  ]);
  const brief = (cell: number | bigint | string) =>
    String(typeof cell === "number" ? Number(cell.toPrecision(4)) : cell);
  const line = (tag: "th" | "td", cells: (number | bigint | string)[]) =>
    make("tr", "", ...cells.slice(0, SHOWN_COLUMNS).map((cell) => make(tag, "", brief(cell))));
  const scroll = make(
    "div",
    "scroll",
    make("table", "", line("th", header), ...rows.slice(0, SHOWN_ROWS).map((row) => line("td", row))),
  );
  scroll.tabIndex = 0;

  const file = [header, ...rows].map((cells) => cells.map(csvCell).join(",") + "\n");
  const link = make("a", "", `Save all ${answers.length} × ${header.length - 1} values as CSV`);
  Object.assign(link, { href: objectUrl(new Blob(file, { type: "text/csv" })), download: "answers.csv" });
  return [scroll, make("p", "", link)];
}

/** A label from the server must not become a spreadsheet's formula. */
function csvCell(cell: number | bigint | string): string {
  return typeof cell === "string" ? `"${cell.replace(/^\s*[=+@-]/, "'$&").replaceAll('"', '""')}"` : String(cell);
}

function percent(share: number): string {
  return `${(100 * share).toFixed(1)}%`;
}
