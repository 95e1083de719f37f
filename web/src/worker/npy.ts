/** Arrays cross into the module and back as `.npy` files, so they mean exactly what they mean in one. */

import type { NumberArray, Output } from "../types.js";

const MAGIC = [0x93, ...new TextEncoder().encode("NUMPY"), 1, 0];
const TYPES: Record<string, string> = {
  Float32Array: "<f4",
  Float64Array: "<f8",
  Uint8Array: "|u1",
  Uint8ClampedArray: "|u1",
  Int8Array: "|i1",
  Uint16Array: "<u2",
  Int16Array: "<i2",
  Uint32Array: "<u4",
  Int32Array: "<i4",
  BigInt64Array: "<i8",
};

export function isNumberArray(value: unknown): value is NumberArray {
  return ArrayBuffer.isView(value) && (value as NumberArray)[Symbol.toStringTag] in TYPES;
}

export function toNpy(array: NumberArray, shape: number[]): Uint8Array {
  const type = TYPES[array[Symbol.toStringTag]] ?? "";
  const header = new TextEncoder().encode(
    `{'descr': '${type}', 'fortran_order': False, 'shape': (${shape.join(", ")},), }\n`,
  );
  const start = [...MAGIC, header.length & 0xff, header.length >> 8, ...header];
  const file = new Uint8Array(start.length + array.byteLength);
  file.set(start);
  file.set(new Uint8Array(array.buffer, array.byteOffset, array.byteLength), start.length);
  return file;
}

/** The one row of a file that the module wrote. */
export function fromNpy(file: Uint8Array): Omit<Output, "name"> {
  const start = MAGIC.length + 2 + new DataView(file.buffer, file.byteOffset).getUint16(MAGIC.length, true);
  const header = new TextDecoder().decode(file.subarray(MAGIC.length + 2, start));
  const [, type = "", size = ""] = /'descr': '.(.)(\d+)'/.exec(header) ?? [];
  const shape = (/'shape': \((.*?)\)/.exec(header)?.[1]?.match(/\d+/g) ?? []).slice(1).map(Number);
  const { buffer } = file.slice(start);
  if (type === "f") return { shape, data: new Float32Array(buffer) };
  if (type === "i") return { shape, data: new BigInt64Array(buffer) };
  if (type === "b") return { shape, data: new Uint8Array(buffer) };
  const [letters, width] = [new Uint32Array(buffer), Number(size)];
  const text = (_: unknown, at: number) =>
    Array.from(letters.subarray(at * width, (at + 1) * width), (letter) =>
      letter ? String.fromCodePoint(letter) : "",
    ).join("");
  return { shape, data: Array.from({ length: shape.reduce((a, b) => a * b, 1) }, text) };
}
