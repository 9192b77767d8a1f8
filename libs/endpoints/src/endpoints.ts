import { randomBytes, randomUUID } from 'node:crypto';
import type { z } from 'zod';
import { codeOf, FerryboxError, invalidRequest, outdatedSchema, parseRequest, UUID } from '#core';
import { parseConfig } from '#core/config';
import type { SealedEndpoint, StoredEvent } from '#core/sink';
import type { Transaction } from '#core/writer';
import type { FerryboxOptions } from '#options';
import { Caller, TIMEOUT_MS } from '#sinks/endpoints';
import { openStore, type OutboxStore, shareStore } from '#store';
import {
  type EndpointAction,
  type EndpointAnswer,
  manageEndpoints,
  storableResult,
} from '#store/endpoints';
import type { PageOptions } from '#store/reports';
import { columnsOf } from './columns.js';
import { type EndpointsDestination, endpointsDestination } from './destination.js';
import { Lines } from './lines.js';
import { REQUESTS, tenantRequest } from './requests.js';
import type * as Shapes from './shapes.js';
import type { Endpoint, EndpointRef, EndpointWithSecret, ItemPage } from './shapes.js';

const CONNECTIONS = 4;
const MOST_FORMER_SECRETS = 10;
const TEST_TYPE = 'webhook.test';

const newSecret = (): string => `whsec_${randomBytes(32).toString('base64')}`;

/** The same for an id that is another tenant's, is unknown, or is no id at all. */
const notFound = (): FerryboxError =>
  new FerryboxError('not_found', 'There is no endpoint with this id.');

/**
 * Manages the webhook endpoints of one destination, on behalf of their tenants. A method that changes
 * something takes your transaction as its last argument. Without one, the method commits by itself.
 */
export class Endpoints {
  readonly #own: EndpointsDestination;
  readonly #caller: Caller;
  readonly #outbox: OutboxStore;
  readonly #lines = new Lines();

  /** It checks the options, and connects only once it is used. */
  constructor(options: FerryboxOptions, destination: string);
  /** @internal With `shared`, it draws on the process's one pool for its database. */
  // eslint-disable-next-line @typescript-eslint/unified-signatures -- Only the first is public.
  constructor(options: FerryboxOptions, destination: string, shared: boolean);
  constructor(options: FerryboxOptions, destination: string, shared = false) {
    const config = parseConfig(options);
    this.#own = endpointsDestination(config, destination);
    this.#caller = new Caller(this.#own.settings, this.#own.path);
    this.#outbox = (shared ? shareStore : openStore)(config, CONNECTIONS);
  }

  /** Creates an endpoint, which gets the tenant's events from now on. */
  async create(request: Shapes.NewEndpoint, trx?: Transaction): Promise<EndpointWithSecret> {
    const { tenant, ...rest } = parseRequest(tenantRequest, request);
    const { secret = newSecret(), ...given } = parseRequest(REQUESTS.create, rest);
    const ref = { tenant, id: randomUUID() };
    const { types = ['*'], headers = {}, description = '' } = given;
    const set = {
      ...columnsOf(
        ref,
        { ...given, types, headers, description },
        this.#own.destination,
        this.#caller,
      ),
      id: ref.id,
      secret: this.#caller.keyring.seal(ref, 'secret', secret),
    };
    const most = this.#own.settings.maxPerTenant;
    return { ...(await this.#endpoint('create', ref, { set, most }, trx)), secret };
  }

  /** Lists all of a tenant's endpoints, oldest first. */
  async list(request: { readonly tenant: string }, trx?: Transaction): Promise<Endpoint[]> {
    const { tenant, ...rest } = parseRequest(tenantRequest, request);
    parseRequest(REQUESTS.none, rest);
    const all = await this.#ask<Endpoint[]>('list', { tenant }, {}, trx);
    return all.map((one) => this.#opened(one));
  }

  /** Returns one of a tenant's endpoints. */
  async get(request: EndpointRef, trx?: Transaction): Promise<Endpoint> {
    return this.#endpoint('get', ...parse(REQUESTS.none, request), trx);
  }

  /** Changes the fields that you pass. Deliveries that are already waiting go to the new URL. */
  async update(
    request: EndpointRef & Shapes.EndpointChanges,
    trx?: Transaction,
  ): Promise<Endpoint> {
    const [ref, changes] = parse(REQUESTS.update, request);
    const set = columnsOf(ref, changes, this.#own.destination, this.#caller);
    return this.#endpoint('update', ref, { set }, trx);
  }

  /**
   * Gives the endpoint a new secret. Calls are also signed with the earlier secrets for `overlapMs`,
   * which is one day by default.
   */
  async rotateSecret(
    request: EndpointRef & { readonly overlapMs?: number; readonly secret?: string },
    trx?: Transaction,
  ): Promise<EndpointWithSecret> {
    const [ref, { overlapMs, secret = newSecret() }] = parse(REQUESTS.rotateSecret, request);
    // Without the endpoint's key it must fail now. Afterwards, nobody would learn the secret that it had stored.
    await this.#endpoint('get', ref, {}, trx);
    const details = {
      overlapMs,
      most: MOST_FORMER_SECRETS,
      secret: this.#caller.keyring.seal(ref, 'secret', secret),
    };
    return { ...(await this.#endpoint('rotate', ref, details, trx)), secret };
  }

  /** Stops calling the endpoint. Its waiting events, and new ones, count as missed. */
  async disable(request: EndpointRef, trx?: Transaction): Promise<Endpoint> {
    return this.#endpoint('disable', ...parse(REQUESTS.none, request), trx);
  }

  /**
   * Starts calling the endpoint again. With `catchUp`, it gets the events that it missed while it was
   * last disabled, in order.
   */
  async enable(
    request: EndpointRef & { readonly catchUp?: boolean },
    trx?: Transaction,
  ): Promise<Endpoint> {
    return this.#endpoint('enable', ...parse(REQUESTS.enable, request), trx);
  }

  /** Deletes the endpoint, with its secret and its attempts. Its waiting events are never sent. */
  async remove(request: EndpointRef, trx?: Transaction): Promise<void> {
    await this.#ask('remove', ...parse(REQUESTS.none, request), trx);
  }

  /** Returns a page of the events that the endpoint has had, is waiting for or has missed. */
  async deliveries(
    request: EndpointRef & PageOptions & Partial<Pick<Shapes.EndpointDelivery, 'state'>>,
  ): Promise<ItemPage<Shapes.EndpointDelivery>> {
    const cursorOf = ({ eventId }: Shapes.EndpointDelivery): string => eventId;
    return this.#page('deliveries', ...parse(REQUESTS.deliveries, request), cursorOf);
  }

  /** Returns a page of the log of calls to the endpoint. */
  async attempts(
    request: EndpointRef & PageOptions & Partial<Pick<Shapes.EndpointAttempt, 'eventId' | 'ok'>>,
  ): Promise<ItemPage<Shapes.EndpointAttempt>> {
    const cursorOf = ({ at, eventId }: Shapes.EndpointAttempt): string => `${at}_${eventId}`;
    return this.#page('attempts', ...parse(REQUESTS.attempts, request), cursorOf);
  }

  /** Sends one event again, or those of a period, without waiting for a back-off. */
  async retry(
    request: EndpointRef & Shapes.EndpointRetry,
    trx?: Transaction,
  ): Promise<{ retried: number }> {
    const [ref, which] = parse(REQUESTS.retry, request);
    const retried = await this.#ask<number>('retry', ref, { delivered: false, ...which }, trx);
    if (retried === 0 && which.eventId)
      throw new FerryboxError(
        'not_found',
        'This endpoint has no delivery of an event with this id.',
      );
    return { retried };
  }

  /** Posts an event of the type `webhook.test` from this process, and tells how that went. It is not retried. */
  async test(request: EndpointRef): Promise<Shapes.EndpointAttempt> {
    const [ref] = parse(REQUESTS.none, request);
    const { endpoint, outboxId } = await this.#ask<{ endpoint: SealedEndpoint; outboxId: string }>(
      'open',
      ref,
      {},
    );
    const line = this.#caller.open(endpoint, this.#own.destination.timeoutMs ?? TIMEOUT_MS);
    const event = testEvent(ref.id);
    const result = await line.call(event, outboxId).finally(() => line.close());

    const about = { eventId: event.id, type: event.type };
    const attempt = { ...(await storableResult(this.#outbox, result)), ...about };
    await this.#ask('tested', ref, { attempt });
    const { status, durationMs, error, answer } = result;
    return { at: event.occurredAt, ...about, ok: !error, status, durationMs, error, answer };
  }

  /** Closes the database connections. */
  close(): Promise<void> {
    return this.#outbox.close();
  }

  #opened(stored: Endpoint): Endpoint {
    return { ...stored, url: this.#caller.keyring.open(stored, 'url', stored.url) };
  }

  async #endpoint(
    action: EndpointAction,
    ref: EndpointRef,
    details: object,
    trx: Transaction | undefined,
  ): Promise<Endpoint> {
    return this.#opened(await this.#ask(action, ref, details, trx));
  }

  async #page<Item>(
    action: EndpointAction,
    ref: EndpointRef,
    query: { limit: number },
    cursorOf: (item: Item) => string,
  ): Promise<ItemPage<Item>> {
    const found = await this.#ask<Item[]>(action, ref, { ...query, limit: query.limit + 1 });
    const items = found.slice(0, query.limit);
    return { items, next: found.length > items.length ? cursorOf(items.at(-1) as Item) : null };
  }

  async #ask<Result>(
    action: EndpointAction,
    { tenant, id }: { tenant: string; id?: string },
    details: object,
    trx?: Transaction,
  ): Promise<Result> {
    const { name } = this.#own.destination;
    const request = { action, destination: name, tenant, details: { ...details, id } };
    const ask = (): Promise<EndpointAnswer<Result>> => manageEndpoints(this.#outbox, request, trx);
    const answer = await (trx !== undefined ? ask() : this.#lines.run(tenant, action, ask)).catch(
      (error: unknown) => Promise.reject(explain(error, this.#outbox.schema) as Error),
    );
    if ('result' in answer) return answer.result;
    switch (answer.problem) {
      case 'unknown':
        throw notFound();
      case 'disabled':
        throw invalidRequest('The endpoint is disabled. Enable it first.');
      case 'full':
        throw invalidRequest(
          `There can be at most ${this.#own.settings.maxPerTenant} endpoints. Remove one first.`,
        );
      case 'overlapping':
        throw invalidRequest(
          `${MOST_FORMER_SECRETS} former secrets are still in use. Wait for their overlap to end, or end it with "overlapMs": 0.`,
        );
      case 'unregistered':
        throw new FerryboxError(
          'schema_mismatch',
          `The destination "${name}" is not registered with the sink "endpoints". Run "ferrybox migrate".`,
        );
    }
  }
}

function parse<Schema extends z.ZodType>(
  schema: Schema,
  request: unknown,
): [EndpointRef, z.output<Schema>] {
  const { tenant, id, ...rest } = parseRequest(tenantRequest, request);
  const details = parseRequest(schema, rest);
  if (typeof id !== 'string' || !UUID.test(id)) throw notFound();
  return [{ tenant, id: id.toLowerCase() }, details];
}

function testEvent(endpointId: string): StoredEvent {
  const now = new Date().toISOString();
  return {
    seq: '0',
    id: randomUUID(),
    type: TEST_TYPE,
    schemaVersion: 1,
    key: null,
    keyVersion: null,
    payloadJson: JSON.stringify({ endpointId }),
    metadataJson: '{}',
    tombstone: false,
    origin: null,
    occurredAt: now,
    recordedAt: now,
  };
}

function explain(cause: unknown, schema: string): unknown {
  if (cause instanceof FerryboxError) return cause;
  const code = codeOf(cause);
  if (code === '3F000' || code === '42883') return outdatedSchema(schema, cause);
  if (code !== '42501') return cause;
  return new FerryboxError(
    'not_permitted',
    `The database role may not manage endpoints. As the schema's owner, run: select ${schema}.grant_endpoints('<role>').`,
    { cause },
  );
}
