import type { Operation } from '#store/reports';
import { OUTBOX } from './outbox.js';
import { currentToken } from './token.js';

export type Progress = Operation['progress'];

export interface RunOptions {
  readonly signal: AbortSignal;
  readonly onProgress?: (progress: Progress) => void;
}

/** `status` is 0 if no answer came. `lost` also holds if a proxy answered in the server's place. */
export class ApiError extends Error {
  constructor(
    message: string,
    readonly status = 0,
    readonly lost = status === 0,
  ) {
    super(message);
  }
}

export function toApiError(error: unknown): ApiError {
  if (error instanceof ApiError) return error;
  const late = error instanceof DOMException && error.name === 'TimeoutError';
  return new ApiError(
    late ? 'The server did not answer in time.' : 'The server cannot be reached.',
  );
}

async function send(path: string, init: RequestInit, headers = {}): Promise<Response> {
  // No token holds what a header cannot, so such a one is sent as a wrong one.
  const token = currentToken()?.replace(/[^!-~]/g, ' ');
  const outbox =
    OUTBOX === undefined
      ? ''
      : `${path.includes('?') ? '&' : '?'}outbox=${encodeURIComponent(OUTBOX)}`;
  const response = await fetch(`api/${path}${outbox}`, {
    ...init,
    headers: token ? { ...headers, authorization: `Bearer ${token}` } : headers,
    redirect: 'manual',
  });
  const { ok, status, type } = response;
  const isJson = response.headers.get('content-type')?.includes('json');
  if (ok && isJson) return response;
  // An application's guard may answer with its own page for signing in.
  if (ok || type === 'opaqueredirect')
    throw new ApiError(
      'Your session may have ended: the server answered with a web page instead of data. Reload this page to sign in again.',
      status,
    );
  const { detail, message } = Object(isJson && (await response.json())) as Record<string, unknown>;
  if (typeof detail === 'string') throw new ApiError(detail, status);
  const said = typeof message === 'string' ? `: ${message}` : '.';
  throw new ApiError(
    `The server answered with HTTP status ${status}${said}`,
    status,
    status >= 502,
  );
}

export async function read<T>(path: string, signal: AbortSignal): Promise<T> {
  return (await (await send(path, { signal })).json()) as T;
}

interface Step<T> {
  readonly progress?: Progress;
  readonly result?: T;
  readonly error?: { readonly detail: string };
}

/** Aborting it stops a dry run or a send, after the chunk that is under way. */
export async function change<T>(path: string, request: object, options: RunOptions): Promise<T> {
  const { body, status } = await send(
    path,
    { method: 'POST', body: JSON.stringify(request), signal: options.signal },
    { 'content-type': 'application/json', 'x-ferrybox-request': '1' },
  );
  const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
  let rest = '';
  for (let chunk; (chunk = (await reader?.read())?.value) !== undefined;) {
    const lines = (rest + chunk).split('\n');
    rest = lines.pop() ?? '';
    for (const line of lines) {
      const { progress, result, error } = JSON.parse(line) as Step<T>;
      if (result) return result;
      if (error) throw new ApiError(error.detail, status);
      if (progress) options.onProgress?.(progress);
    }
  }
  throw new ApiError('The connection closed before the server sent the result.');
}
