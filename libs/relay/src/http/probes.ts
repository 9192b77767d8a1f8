import { type IncomingMessage, type ServerResponse, STATUS_CODES } from 'node:http';
import type { Check } from '#clients/postgres';
import { METRICS_CONTENT_TYPE } from '../telemetry/metrics.js';

/** The results of a relay's health checks, by name. */
export type Checks = Readonly<Record<string, Check>>;

export interface Probes {
  /** Fails only if the relay itself is stuck, never because a database or destination is down. */
  live(): Checks;
  /** Fails while the relay cannot deliver, for a reason other than a destination. */
  ready(): Promise<Checks>;
  /** The text that Prometheus scrapes. It waits `timeoutMs` for the source (default 8,000), and never rejects. */
  metrics(options?: { timeoutMs?: number }): Promise<string>;
}

interface Answer {
  readonly status: number;
  readonly type: string;
  readonly body: string;
}

type Route = (probes: Probes, request: IncomingMessage) => Answer | Promise<Answer>;

const ROUTES = new Map<string, Route>([
  ['/health/live', (probes) => health(probes.live())],
  ['/health/ready', async (probes) => health(await probes.ready())],
  ['/metrics', metrics],
]);

/** Answers the routes that need no token. */
export async function answerProbe(
  probes: Probes,
  request: IncomingMessage,
  response: ServerResponse,
  path: string,
): Promise<void> {
  const route = ROUTES.get(path);
  const reads = request.method === 'GET' || request.method === 'HEAD';
  const { status, type, body } =
    route && reads ? await route(probes, request) : problem(route ? 405 : 404);
  response.writeHead(status, {
    'content-type': type,
    'cache-control': 'no-store',
    allow: 'GET, HEAD',
    connection: 'close',
  });
  response.end(body);
}

/** In the shape of a terminus answer. */
function health(details: Checks): Answer {
  const up = Object.values(details).every(({ status }) => status === 'up');
  const body = JSON.stringify({ status: up ? 'ok' : 'error', details });
  return { status: up ? 200 : 503, type: 'application/json', body };
}

/** Prometheus says how long it will wait, and the answer should come before that. */
async function metrics(probes: Probes, { headers }: IncomingMessage): Promise<Answer> {
  const seconds = Number(headers['x-prometheus-scrape-timeout-seconds']);
  const timeoutMs = seconds > 0 && seconds < 10 ? seconds * 800 : undefined;
  return { status: 200, type: METRICS_CONTENT_TYPE, body: await probes.metrics({ timeoutMs }) };
}

function problem(status: number): Answer {
  const detail = `This server answers GET on ${[...ROUTES.keys()].join(', ')}. With the option "admin", it has the console at /console/.`;
  const body = JSON.stringify({ title: STATUS_CODES[status], status, detail });
  return { status, type: 'application/problem+json', body };
}
