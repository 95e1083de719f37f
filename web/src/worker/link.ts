/** A WebSocket as a stream of bytes that never blocks. */

import { UfoError } from "../error.js";
import type { Settings } from "../messages.js";
import { LONGEST_MS } from "../time.js";
import type { Host } from "./host.js";

const MESSAGE_BYTES = 256 << 10;
/** No more is handed to the socket while this much waits in it. */
const BUFFERED_BYTES = 4 << 20;
/** A socket may send and receive only while the worker pauses, so it does that often. */
const LONGEST_RUN_MS = 20;
const POLL_MS = 4;

export class Unreachable extends UfoError {}

export class Link {
  /** In both directions. */
  bytes = 0;
  onBytes?: () => void;
  /** Why nothing more will come. */
  ending?: string;

  readonly #socket: WebSocket;
  readonly #settings: Settings;
  readonly #arrived: Uint8Array[] = [];
  #unread = 0;
  #paused = performance.now();
  #wake?: () => void;
  /** Timers are slowed down, in a background tab most of all, and messages are not. */
  readonly #pauses = new MessageChannel();

  private constructor(socket: WebSocket, settings: Settings) {
    this.#socket = socket;
    this.#settings = settings;
    this.#pauses.port1.onmessage = () => this.#wake?.();
    socket.binaryType = "arraybuffer";
    socket.onopen = () => this.#wake?.();
    socket.onmessage = ({ data }) => this.#arrive(data);
    socket.onclose = () => this.close("the server closed the connection, or it was cut");
    // Browsers give no reason, and Node does.
    socket.onerror = (event) => this.close((event as Partial<ErrorEvent>).message ?? "the connection failed");
  }

  static async open(host: Host, settings: Settings): Promise<Link> {
    const advice =
      "check that the server runs, that its certificate is trusted, and that its --allow-origin names this site";
    const failure = (cause: string) =>
      new Unreachable("disconnected", `cannot connect to ${settings.url} (${cause}); ${advice}`);
    let link: Link;
    try {
      link = new Link(host.socket(settings.url), settings);
    } catch (error) {
      throw failure((error as Error).message);
    }
    await link.#sleep(1000 * settings.timeout);
    if (link.#socket.readyState === link.#socket.OPEN) return link;
    link.close("no answer");
    throw failure(link.ending ?? "");
  }

  write(bytes: Uint8Array): number {
    const hasRoom = this.#socket.bufferedAmount < BUFFERED_BYTES && performance.now() - this.#paused < LONGEST_RUN_MS;
    if (!hasRoom || this.ending !== undefined) return 0;
    // A copy, since `bytes` is the module's own memory.
    const message = bytes.slice(0, MESSAGE_BYTES);
    this.#socket.send(message);
    return this.#count(message.length);
  }

  read(into: Uint8Array): number {
    let filled = 0;
    for (let next; filled < into.length && (next = this.#arrived.shift());) {
      const taken = Math.min(next.length, into.length - filled);
      into.set(next.subarray(0, taken), filled);
      filled += taken;
      if (taken < next.length) this.#arrived.unshift(next.subarray(taken));
    }
    this.#unread -= filled;
    return this.#count(filled);
  }

  /** Waits until there may be something to do. */
  async ready(wantsToWrite: boolean): Promise<void> {
    const deadline = performance.now() + 1000 * this.#settings.timeout;
    const [buffered, unread] = [this.#socket.bufferedAmount, this.#unread];
    if (this.ending !== undefined) throw new Error(this.ending);
    if (wantsToWrite && buffered < BUFFERED_BYTES) {
      this.#pauses.port2.postMessage(0);
      await new Promise<void>((resolve) => (this.#wake = resolve));
    } else {
      while (this.ending === undefined && this.#unread === unread && this.#socket.bufferedAmount === buffered) {
        const left = deadline - performance.now();
        if (left <= 0)
          this.close(`the server has been silent for ${this.#settings.timeout} s; if it is only slow, raise timeout`);
        else await this.#sleep(wantsToWrite ? POLL_MS : left);
      }
    }
    this.#paused = performance.now();
  }

  close(reason = "the connection is closed"): void {
    this.ending ??= reason;
    this.#socket.close();
    this.#pauses.port1.close();
    this.#wake?.();
  }

  #arrive(data: unknown): void {
    if (!(data instanceof ArrayBuffer)) return this.close("the peer sent text, so it is not a UFO server");
    if (this.ending !== undefined || data.byteLength === 0) return;
    this.#unread += data.byteLength;
    // A WebSocket cannot hold its peer back.
    if (this.#unread > this.#settings.maxMemory) return this.close("the server sent more than maxMemory at once");
    this.#arrived.push(new Uint8Array(data));
    this.#wake?.();
  }

  #count(bytes: number): number {
    this.bytes += bytes;
    this.onBytes?.();
    return bytes;
  }

  #sleep(milliseconds: number): Promise<void> {
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, Math.min(milliseconds, LONGEST_MS));
      this.#wake = () => {
        clearTimeout(timer);
        resolve();
      };
    });
  }
}
