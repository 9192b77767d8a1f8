import type { Operation, SelectionReport } from '#store/reports';
import { ApiError, change, read, type RunOptions, toApiError } from '../api.js';

/** The reason of a signal that cancels an operation. With any other, it goes on unwatched. */
export const STOP = new Error('Stopped');

// With the longest filter, this stays under the 64 KiB that a request may have.
const REQUEST_CHARS = 24_000;
const PAUSE_MS = 200;
const ALWAYS = { signal: new AbortController().signal };

export const cancel = (id: string): Promise<Operation> => change('cancel', { id }, ALWAYS);

/** The request, as many times as it takes to carry the selection. */
export function inRequests(request: object, { selection = [] }: SelectionReport): object[] {
  const lists: string[][] = [];
  let room = 0;
  for (const part of selection) {
    if (part.length > room) {
      lists.push([]);
      room = REQUEST_CHARS;
    }
    lists.at(-1)?.push(part);
    room -= part.length + 3;
  }
  return lists.map((parts) => ({ ...request, selection: parts }));
}

/** Starts an operation for each request. They run in that order, and need this tab no more. */
export async function start(path: string, requests: readonly object[]): Promise<string[]> {
  const ids = [];
  for (const request of requests)
    ids.push((await change<Operation>(path, { ...request, background: true }, ALWAYS)).id);
  return ids;
}

export async function resultOf<T>(id: string, { signal, onProgress }: RunOptions): Promise<T> {
  while (!signal.aborted) {
    // It waits for a server that is being restarted.
    const found = await read<Operation>(`operation?id=${id}`, signal).catch((error: unknown) => {
      const { lost, status } = toApiError(error);
      if (!lost && status !== 503) throw error;
    });
    if (found?.error) throw new ApiError(found.error.detail, 200);
    if (found?.result) return found.result as T;
    if (found?.progress.done) onProgress?.(found.progress);
    await new Promise((resolve) => setTimeout(resolve, PAUSE_MS));
  }
  if (signal.reason !== STOP) throw signal.reason;
  await cancel(id).catch((error: unknown) => {
    throw new ApiError(
      `The work could not be stopped, and may still be running. ${toApiError(error).message}`,
      200,
    );
  });
  throw STOP;
}
