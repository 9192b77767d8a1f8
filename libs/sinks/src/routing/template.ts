import { EVENT_PATH } from '#clients';
import { quote } from '#core';

/** A value of the event, and the text that stands in when it is missing, null or empty. */
export interface Placeholder {
  readonly path: string;
  readonly fallback: string | undefined;
}

export type Part = string | Placeholder;

const PIECE = /\{\{|\}\}|\{([^{}|]*)(?:\|([^{}]+))?\}|[^{}]+|[{}]/g;
const LITERAL = 'For a brace in the name itself, write it twice';

/** Splits a text such as `orders.{payload.region|other}`. Throws a `SyntaxError` that says what is wrong. */
export function parseTemplate(template: string): Part[] {
  return [...template.matchAll(PIECE)].map(([piece, path, fallback]) => {
    if (piece === '{' || piece === '}')
      throw new SyntaxError(
        `has a stray "${piece}". Write a value as {payload.region}, or {payload.region|other} with a default. ${LITERAL}`,
      );
    if (path === undefined) return piece.replace(/^([{}])\1$/, '$1');
    if (EVENT_PATH.test(path)) return { path, fallback };
    throw new SyntaxError(
      `has ${quote(piece)}, which is not a value of an event. Name a column, such as {key}, or a path, such as {payload.region}. ${LITERAL}`,
    );
  });
}

export const isPlaceholder = (part: Part): part is Placeholder => typeof part !== 'string';

/** The paths that an option reads. Those of a function are not known. */
export function pathsOf(option: unknown): string[] {
  const parts = typeof option === 'string' ? parseTemplate(option) : [];
  return [...new Set(parts.filter(isPlaceholder).map(({ path }) => path))];
}
