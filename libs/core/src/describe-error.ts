import { inspect } from 'node:util';
import { codeOf } from './errors.js';

const MAX_LENGTH = 500;
const MAX_CAUSES = 4;

/** One short line that says why something went wrong, safe to store, log and print. */
export function describeError(error: unknown, secrets: readonly string[] = []): string {
  let text: string;
  try {
    text = reasons(error);
  } catch {
    text = 'An error was thrown that could not be read';
  }
  for (const secret of secrets) text = text.replaceAll(secret, '***');
  text = text
    .slice(0, MAX_LENGTH * 8)
    .replace(/(:\/\/(?:[^\s:/@]*:)?)(?:(?<=:)\S*|[^\s/]*)@/g, '$1***@')
    .replace(/((?:password|secret|token|api[_-]?key)(?:=|"\s*:\s*"))[^\s&"]+/gi, '$1***')
    .replace(/\b(Bearer|Basic) [\w+/=.~-]{16,}/g, '$1 ***')
    .replace(/whsec_[\w+/=]{16,}/g, 'whsec_***');
  if (text.length > MAX_LENGTH) text = `${text.slice(0, MAX_LENGTH - 3)}...`;
  return printable(text);
}

/** Replaces what PostgreSQL cannot store and what a terminal would obey. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\p{Surrogate}]+/gu, ' ');
}

function reasons(error: unknown): string {
  const parts: string[] = [];
  let current = error;
  for (let depth = 0; depth < MAX_CAUSES; depth++) {
    const reason = reasonOf(current);
    if (reason !== '' && !parts.some((part) => part.includes(reason))) parts.push(reason);
    // A refused "localhost" is an AggregateError with no message and one error per address.
    const { cause, errors } = Object(current) as { cause?: unknown; errors?: unknown };
    current = cause ?? (Array.isArray(errors) ? errors[0] : undefined);
    if (current === undefined) break;
  }
  if (parts.length > 0) return parts.join(': ');
  const { name } = Object(error) as { name?: unknown };
  return `${typeof name === 'string' ? name : 'An error'} was thrown with no message`;
}

function reasonOf(error: unknown): string {
  if (typeof error === 'string') return error;
  const { message } = Object(error) as { message?: unknown };
  if (typeof message === 'string') return message || codeOf(error);
  return inspect(error, {
    depth: 1,
    maxArrayLength: 5,
    maxStringLength: 200,
    breakLength: Infinity,
  });
}
