import { setMaxListeners } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { z } from 'zod';
import type { AdminRoutes } from '#admin';
import { bearerOf, digestOf } from '#admin/access';
import { allow, answer, answerProblem, Problem, readBody, readParameters } from '#admin/http';
import { formatIssues, formatPath, type Logger, type Path, printable, Trouble } from '#core';
import {
  ADMIN_TOKEN,
  type Config,
  type Directory,
  lookUp,
  invalidConfig,
  parseOptions,
  resolveSetting,
  secretsIn,
  type Setting,
  sourceUrl,
} from '#core/config';
import { Counter, troubleOf } from '#pull';
import { pullOptions } from '#pull/options';
import { type OutboxStore, shareStore } from '#store';
import { describeRoutes, REQUESTS } from './pull-api.js';

const ROUTE = /^\/([^/]+)\/(receive|ack|nack)$/;
const MOST_WAITING = 1000;
const CONNECTIONS = 2;
const JSON_TYPE = 'application/json';

interface Door {
  readonly name: string;
  readonly counter: Counter;
}

/** Serves what follows `/pull`. The token says which outbox is meant, unless several have the same one. */
export function pullRouter(outboxes: Directory<PullRoutes | undefined>): AdminRoutes {
  const route: AdminRoutes = async (request, response, path) => {
    if (path === '/openapi.json') {
      allow(request, ['GET', 'HEAD']);
      answer(response, JSON_TYPE, JSON.stringify(describeRoutes()));
      return;
    }
    const [, name, action] = ROUTE.exec(path) ?? [];
    if (!action)
      throw new Problem(404, 'The routes are /pull/<destination>/receive, ack and nack.');
    allow(request, ['POST']);

    const digest = bearerOf(request).toString('hex');
    const { names } = outboxes;
    const asked = names && readParameters(request).outbox;
    // An outbox that does not exist looks like a wrong token, which tells a stranger nothing.
    const [found, another] = (names ?? [undefined]).flatMap((outbox) => {
      const routes = outbox === (asked ?? outbox) ? lookUp(outboxes, outbox).part : undefined;
      const door = routes?.doorOf(digest);
      return routes && door && door.name === name ? { routes, door } : [];
    });
    if (!found) {
      throw new Problem(
        401,
        'Send the token of this pull destination, as "authorization: Bearer <token>".',
        { 'www-authenticate': 'Bearer' },
      );
    }
    if (another)
      throw new Problem(400, 'This token opens several outboxes. Name one, as "?outbox=NAME".');
    await found.routes.serve(request, response, found.door, action);
  };
  return (request, response, path) =>
    route(request, response, path).catch((error: unknown) =>
      answerProblem(response, error as Problem),
    );
}

/** The routes of one outbox's pull destinations. They work through the source, so any process can serve them. */
export class PullRoutes {
  readonly #outbox: OutboxStore;
  /** By the digest of the token, whose look-up tells nothing of a token by its timing. */
  readonly #doors = new Map<string, Door>();
  readonly #closing = new AbortController();
  readonly #trouble: Trouble;
  readonly #secrets: readonly string[];

  constructor(config: Config, logger: Logger) {
    const tokens = tokensOf(config);
    this.#secrets = secretsIn(sourceUrl(config));
    this.#trouble = new Trouble(logger, 'warn', 'cannot serve a pull destination');
    this.#outbox = shareStore(config, CONNECTIONS, { vital: true, brief: true });
    for (const [digest, name] of tokens)
      this.#doors.set(digest, { name, counter: new Counter(this.#outbox, name, config.pollMs) });
    setMaxListeners(Infinity, this.#closing.signal);
  }

  /** The destination that the token with this digest opens here, if any. */
  doorOf(digest: string): Door | undefined {
    return this.#doors.get(digest);
  }

  /** Never rejects. */
  async serve(
    request: IncomingMessage,
    response: ServerResponse,
    door: Door,
    action: string,
  ): Promise<void> {
    try {
      const body = await this.#act(request, response, door, action);
      if (this.#closing.signal.aborted) response.setHeader('connection', 'close');
      answer(response, JSON_TYPE, body);
    } catch (error) {
      answerProblem(response, error instanceof Problem ? error : this.#unavailable(error));
    }
  }

  /** Answers the requests that wait, and lets no other wait. */
  endWaits(): void {
    this.#closing.abort();
  }

  close(): Promise<void> {
    this.endWaits();
    for (const { counter } of this.#doors.values()) counter.close();
    return this.#outbox.close();
  }

  async #act(
    request: IncomingMessage,
    response: ServerResponse,
    door: Door,
    action: string,
  ): Promise<string> {
    const body = await readBody(request, {
      example: action === 'receive' ? '{"max":100}' : '{"receipts":[]}',
      less: 'Send fewer receipts',
    });
    if (action === 'receive')
      return this.#receive(door.counter, parse(REQUESTS.receive, body), response);
    if (action === 'ack') {
      const { receipts } = parse(REQUESTS.ack, body);
      return JSON.stringify({ unknown: await door.counter.answer(receipts, {}) });
    }
    const { receipts, error, ...rest } = parse(REQUESTS.nack, body);
    const why = `The consumer gave it back${error?.trim() ? `: ${printable(error)}` : ''}`;
    return JSON.stringify({
      unknown: await door.counter.answer(receipts, { ...rest, error: why }),
    });
  }

  async #receive(
    counter: Counter,
    order: z.output<typeof REQUESTS.receive>,
    response: ServerResponse,
  ): Promise<string> {
    const { signal } = this.#closing;
    if (signal.aborted)
      throw new Problem(503, 'This server is stopping. Try again.', {
        'retry-after': '1',
        connection: 'close',
      });
    if (counter.waiting >= MOST_WAITING)
      throw new Problem(
        429,
        `${MOST_WAITING} requests are already waiting for messages, which is the limit. Use fewer consumers.`,
        {
          'retry-after': '1',
        },
      );
    const gone = new AbortController();
    const leave = (): void => gone.abort();
    signal.addEventListener('abort', leave);
    response.once('close', leave);
    const messages = await counter
      .receive(order, gone.signal)
      .finally(() => signal.removeEventListener('abort', leave));
    // Put together as text, so that no digit of a payload is lost.
    const items = messages.map(([receipt, event]) => `{"receipt":"${receipt}","event":${event}}`);
    return `{"messages":[${items.join(',')}]}`;
  }

  /** A consumer may be another team's, so the cause goes to the log. */
  #unavailable(error: unknown): Problem {
    this.#trouble.report(troubleOf(error, this.#secrets));
    return new Problem(
      503,
      "The outbox cannot be used at present. Try again. The server's log says why.",
      { 'retry-after': '1' },
    );
  }
}

/** The pull destinations' names, by the digests of their tokens. */
function tokensOf({ admin, destinations }: Config): Map<string, string> {
  const digestAt = (path: Path, token: Setting): string =>
    digestOf(resolveSetting(token, ADMIN_TOKEN, path)).toString('hex');
  const owners = new Map<string, string>();
  for (const [option, token] of Object.entries(admin ?? {}))
    if (token) owners.set(digestAt(['admin', option], token), `admin.${option}`);

  const tokens = new Map<string, string>();
  for (const { name, sinkOptions } of destinations.filter(({ sink }) => sink === 'pull')) {
    const { token } = parseOptions(pullOptions, sinkOptions, ['destinations', name]);
    const path = ['destinations', name, 'token'];
    const digest = digestAt(path, token);
    const other = owners.get(digest);
    if (other)
      throw invalidConfig(
        `${formatPath(path)} is the same as ${other}, so one token would give access to both. Give it a different value`,
      );
    owners.set(digest, formatPath(path));
    tokens.set(digest, name);
  }
  return tokens;
}

function parse<Schema extends z.ZodType>(schema: Schema, body: object): z.output<Schema> {
  const { data, error } = schema.safeParse(body);
  if (error) throw new Problem(400, `Invalid request: ${formatIssues(error.issues)}.`);
  return data;
}
