import { type ServerResponse, STATUS_CODES } from 'node:http';
import type { RunOptions } from '#store/operating';

const HEADERS = {
  'content-security-policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
  'cross-origin-resource-policy': 'same-origin',
  'referrer-policy': 'same-origin',
  'x-content-type-options': 'nosniff',
  'cache-control': 'no-store',
};

const PROGRESS_MS = 200;
// Well under the minute after which proxies drop a silent answer.
const SILENCE_MS = 10_000;

/** An answer other than 200. */
export class Problem extends Error {
  constructor(
    readonly status: number,
    detail: string,
    readonly headers: Record<string, string> = {},
  ) {
    super(detail);
  }
}

export function answer(response: ServerResponse, type: string, body: string): void {
  response.writeHead(200, { ...HEADERS, 'content-type': type }).end(body);
}

export function answerProblem(
  response: ServerResponse,
  { status, message, headers }: Problem,
): void {
  response
    .writeHead(status, { ...HEADERS, ...headers, 'content-type': 'application/problem+json' })
    .end(JSON.stringify({ title: STATUS_CODES[status], status, detail: message }));
}

/**
 * Answers with a line of JSON for each step, and the result in the last. The status waits for the
 * first line, so a request that is refused gets an ordinary error. The work stops if the client goes.
 */
export async function answerInSteps(
  response: ServerResponse,
  work: (options: RunOptions) => Promise<unknown>,
  describe: (error: unknown) => string,
): Promise<void> {
  const gone = new AbortController();
  response.once('close', () => gone.abort());
  const send = (line: object): void => {
    if (!response.headersSent) {
      response.writeHead(200, {
        ...HEADERS,
        'content-type': 'application/x-ndjson',
        'x-accel-buffering': 'no',
      });
    }
    response.write(`${JSON.stringify(line)}\n`);
  };

  let [latest, sentAt]: [object, number] = [{ done: 0, fraction: null }, performance.now()];
  const timer = setInterval(() => send({ progress: latest }), SILENCE_MS);
  try {
    const result = await work({
      signal: gone.signal,
      onProgress(progress) {
        latest = progress;
        if (performance.now() - sentAt < PROGRESS_MS) return;
        sentAt = performance.now();
        send({ progress });
      },
    });
    send({ result });
  } catch (error) {
    if (!response.headersSent) throw error;
    send({ error: { detail: describe(error) } });
  } finally {
    clearInterval(timer);
  }
  response.end();
}
