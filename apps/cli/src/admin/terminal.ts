import { createInterface } from 'node:readline/promises';
import type { Progress } from 'ferrybox/admin';
import { invalidRequest } from '#core';

// What a terminal would obey, and what would reorder the text around it.
const UNSAFE = /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu;

/** Writes those as `\u001b`, which means the same inside a JSON string. */
export function visible(text: string): string {
  return text.replace(UNSAFE, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/** Each argument is one line, whatever it holds. */
export function print(...lines: readonly string[]): void {
  for (const line of lines) console.log(visible(line));
}

/** For what is no part of the result. */
export function remark(...lines: readonly string[]): void {
  for (const line of lines) console.error(visible(line));
}

export type Cell = string | number | { readonly about: number };

function textOf(cell: Cell): string {
  if (typeof cell === 'string') return visible(cell);
  return typeof cell === 'number' ? number(cell) : `about ${number(cell.about)}`;
}

/** Lines with the columns aligned, and those of numbers to the right. */
export function table(head: readonly string[], rows: readonly (readonly Cell[])[]): string[] {
  const cells = [head, ...rows].map((row) => row.map(textOf));
  const widths = head.map((_, column) => Math.max(...cells.map((row) => row[column]?.length ?? 0)));
  const pad = (cell: string, column: number): string =>
    typeof (rows[0]?.[column] ?? '') !== 'string'
      ? cell.padStart(widths[column] ?? 0)
      : cell.padEnd(widths[column] ?? 0);
  return cells.map((row) => row.map(pad).join('  ').trimEnd());
}

/** The same without a head, and indented. */
export const listing = (rows: readonly (readonly string[])[]): string[] =>
  table(['', '', ''], rows)
    .slice(1)
    .map((line) => `  ${line}`);

export const number = (value: number): string =>
  value.toLocaleString('en', { maximumFractionDigits: 1 });

/** `1 delivery`, `2,000 deliveries`. */
export function count(value: number, noun: string): string {
  return `${number(value)} ${value === 1 ? noun : noun.replace(/(?<![aeiou])y$/, 'ie') + 's'}`;
}

export function span(seconds: number): string {
  if (seconds < 120) return `${number(seconds < 10 ? seconds : Math.round(seconds))}s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)}m`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)}h` : `${Math.round(seconds / 86_400)}d`;
}

export const time = (iso: string): string => `${iso.slice(0, 19)}Z`;

/** Shows how far a long command is: in place on a terminal, and a line every two seconds in a log. */
export class ProgressLine {
  #shownAt = performance.now();
  #open = false;

  show(text: string): void {
    const { isTTY } = process.stderr;
    if (performance.now() - this.#shownAt < (isTTY ? 200 : 2000)) return;
    this.#shownAt = performance.now();
    this.#open = isTTY;
    process.stderr.write(isTTY ? `\r\x1b[K${visible(text)}` : `${visible(text)}\n`);
  }

  count({ done, fraction }: Progress): void {
    this.show(
      `${number(done)} so far${fraction === null ? '' : ` (${Math.floor(fraction * 100)}%)`}`,
    );
  }

  clear(): void {
    if (this.#open) process.stderr.write('\r\x1b[K');
    this.#open = false;
  }
}

/** Whether the person at the terminal agrees. A script has to say so beforehand. */
export async function ask(question: string): Promise<boolean> {
  if (!process.stdin.isTTY) {
    throw invalidRequest(
      `${question} There is no terminal where you could confirm this, so nothing was changed. Add --yes to go ahead.`,
    );
  }
  const terminal = createInterface({ input: process.stdin, output: process.stderr });
  const closed = new Promise<string>((resolve) => terminal.once('close', () => resolve('')));
  const answer = await Promise.race([
    terminal.question(`${visible(question)} Go ahead? [y/N] `).catch(() => ''),
    closed,
  ]);
  terminal.close();
  return /^y(es)?$/i.test(answer.trim());
}
