import { invalidRequest, quote } from '#core';
import { type Destination, overlap } from '#core/config';
import { type Caller, CONCURRENCY } from '#sinks/endpoints';
import type { EndpointColumns } from '#store/endpoints';
import type { Changes } from './requests.js';
import type { EndpointRef } from './shapes.js';

const refusal = (problem: string): Error => invalidRequest(`Invalid request: ${problem}.`);

/** Holds a tenant's changes against the destination's rules, and gives what to store. */
export function columnsOf(
  owner: EndpointRef,
  { url, headers, types, description, concurrency, rateLimit }: Changes,
  destination: Destination,
  { guard, keyring }: Caller,
): EndpointColumns {
  const offered = destination.types ?? ['*'];
  const stray = types?.find((type) => !offered.some((one) => overlap(one, type)));
  if (stray !== undefined)
    throw refusal(`types: ${quote(stray)} is never sent. Choose from ${offered.join(', ')}`);
  const most = destination.concurrency ?? CONCURRENCY;
  if (concurrency && concurrency > most) throw refusal(`concurrency: must be at most ${most}`);
  const limit = destination.rateLimit;
  if (rateLimit && limit && rateLimit.events / rateLimit.perMs > limit.events / limit.perMs)
    throw refusal(`rateLimit: must be at most ${limit.events} events in ${limit.perMs} ms`);
  const columns: EndpointColumns = { types, description, concurrency, rate_limit: rateLimit };

  if (url !== undefined) {
    const parsed = new URL(url);
    const problem = guard.problemOf(parsed);
    if (problem) throw refusal(`url: ${problem}`);
    columns.url = keyring.seal(owner, 'url', parsed.href);
    columns.origin = parsed.origin;
  }
  if (headers) {
    const lowered = Object.entries(headers).map(
      ([name, value]) => [name.toLowerCase(), value] as const,
    );
    columns.headers = keyring.seal(owner, 'headers', JSON.stringify(Object.fromEntries(lowered)));
    columns.header_names = lowered.map(([name]) => name);
  }
  return columns;
}
