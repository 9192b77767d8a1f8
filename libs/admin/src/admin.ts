import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { describeError, FerryboxError, parseRequest, printable } from '#core';
import { secretsIn, sourceUrl } from '#core/config';
import type { ReencryptReport } from '#endpoints/reencrypt';
import { checkSetup, type FerryboxOptions, type Setup } from '#options';
import { openStore, type OutboxStore, readCaptures, readStatus, shareStore } from '#store';
import type { DoctorReport } from '#store/doctor';
import {
  groupFailures,
  PATIENT,
  type PruneReport,
  readAudit,
  readDeliveries,
  readOperations,
  readStanding,
  type RestoredReport,
  type RetireReport,
  type RunOptions,
  searchEvents,
} from '#store/operating';
import type { Context } from './context.js';
import {
  pauseOrResume,
  type PauseRequest,
  removeDestination,
  type RemoveRequest,
  renameDestination,
  type RenameRequest,
} from './destinations.js';
import {
  type EndpointsRequest,
  listEndpoints,
  reencryptEndpoints,
  type ReencryptRequest,
} from './endpoints.js';
import { erase, type EraseReport, type EraseRequest } from './erase.js';
import { explain, type Grant } from './explain.js';
import { checkFilter } from './filter.js';
import {
  changeFlags,
  type RedriveRequest,
  send,
  type SendRequest,
  type SkipRequest,
} from './flags.js';
import { cancelOperation, readOperation, runOperation, startOperation } from './operations.js';
import {
  deliveriesRequest,
  followChain,
  keyRequest,
  page,
  readOverview,
  readTimeline,
  search,
  type SearchOptions,
} from './reading.js';
import { readSent, type SentRequest } from './sent.js';
import { exportEvents, type ExportReport, type ExportRequest } from './transfer/export.js';
import { loadEvents, type LoadReport, type LoadRequest } from './transfer/load.js';
import {
  declareRestored,
  type DoctorRequest,
  prune,
  type PruneRequest,
  type RestoredRequest,
  runDoctor,
} from './upkeep.js';
import { verify, type VerifyRequest } from './verify/verify.js';

import type * as Reports from '#store/reports';

/** The second argument of `new Admin()`. */
export interface AdminOptions {
  /** Who the audit says it was, beside the database role. */
  readonly actor?: string;
  /** @internal Draws on the process's one pool for the source, as the parts of a relay do. */
  readonly inRelay?: boolean;
}

interface Source {
  readonly setup: Setup;
  readonly outbox: OutboxStore;
  readonly secrets: readonly string[];
  readonly closing: AbortController;
  checked?: true;
}

const CONNECTIONS = 4;
const MAX_ACTOR = 200;
const STAND_BY_MS = 500;

function open(options: FerryboxOptions, inRelay: boolean): Source {
  const setup = checkSetup(options);
  const { config } = setup;
  const closing = new AbortController();
  setMaxListeners(Infinity, closing.signal);
  const secrets = secretsIn(sourceUrl(config));
  const outbox = (inRelay ? shareStore : openStore)(config, CONNECTIONS);
  return { setup, outbox, secrets, closing };
}

/** Inspects and operates an outbox. The commands, the HTTP routes and the console all call this class. */
export class Admin {
  readonly #source: Source;
  readonly #context: Context;

  /** It checks the options, and connects only once it is used. */
  constructor(options?: FerryboxOptions, adminOptions?: AdminOptions);
  /** @internal Shares the other's connections, under another name in the audit. */
  constructor(other: Admin, adminOptions: AdminOptions);
  constructor(
    options: FerryboxOptions | Admin = {},
    { actor, inRelay = false }: AdminOptions = {},
  ) {
    this.#source = options instanceof Admin ? options.#source : open(options, inRelay);
    const { setup, outbox } = this.#source;
    this.#context = { ...setup, outbox, actor: actor && printable(actor.slice(0, MAX_ACTOR)) };
  }

  /** Returns each destination's state and backlog, and the reason if it is stuck. */
  status(): Promise<Reports.DestinationStatus[]> {
    return this.#run('viewer', ({ outbox }) => readStatus(outbox, PATIENT));
  }

  /** Lists the captured tables, with the reason if one may be missing events. */
  captures(): Promise<Reports.CaptureStatus[]> {
    return this.#run('viewer', ({ outbox }) => readCaptures(outbox, PATIENT));
  }

  /** Returns the status, with the rate and lag of the last ten minutes. */
  overview(): Promise<Omit<Reports.Overview, 'role'>> {
    return this.#run('viewer', readOverview);
  }

  /** Returns a page of the matching events, newest first, with their deliveries. */
  events(filter: Reports.Filter = {}, options: SearchOptions = {}): Promise<Reports.EventPage> {
    return this.#run('viewer', async (context) => {
      const paging = parseRequest(search, options);
      return searchEvents(context.outbox, await checkFilter(context, filter), paging);
    });
  }

  /** Returns a page of one key's events, newest first. */
  timeline(
    key: string,
    options: Reports.PageOptions = {},
  ): Promise<Reports.EventPage<Reports.TimelineEvent>> {
    return this.#run('viewer', (context) => readTimeline(context, key, options));
  }

  /** Returns the causes and the effects of the event with this seq or id. */
  chain(
    event: string,
    options: Pick<SearchOptions, 'timeoutMs'> = {},
  ): Promise<Reports.ChainReport> {
    return this.#run('viewer', (context) => followChain(context, event, options));
  }

  /**
   * Sums up the deliveries of all of a key's events, for each destination. The list is empty if the key
   * has no events.
   */
  standing(key: string): Promise<Reports.StandingReport[]> {
    return this.#run('viewer', ({ outbox }) =>
      readStanding(outbox, parseRequest(keyRequest, { key }).key),
    );
  }

  /** Returns the deliveries of up to 200 events, by seq, without the payloads. */
  deliveries(seqs: readonly string[]): Promise<Record<string, Reports.DeliveryReport[]>> {
    return this.#run('viewer', ({ outbox }) =>
      readDeliveries(outbox, parseRequest(deliveriesRequest, { seqs }).seqs),
    );
  }

  /** Returns exactly what a destination was sent for an event, or why the event did not go there. */
  sent(request: SentRequest): Promise<Reports.SentReport[]> {
    return this.#run('viewer', (context) => readSent(context, request));
  }

  /** Returns the failed and retrying deliveries, grouped by cause. */
  failures(filter: Reports.Filter = {}): Promise<Reports.FailureGroup[]> {
    return this.#run('viewer', async (context) =>
      groupFailures(context.outbox, await checkFilter(context, filter)),
    );
  }

  /** Returns a page of customers' webhook endpoints, across all tenants. */
  endpoints(request: EndpointsRequest = {}): Promise<Reports.EndpointPage> {
    return this.#run('viewer', (context) => listEndpoints(context, request));
  }

  /** Encrypts a destination's endpoints with its first `encryptionKey`, so that you can remove the other keys. */
  reencryptEndpoints(request: ReencryptRequest): Promise<ReencryptReport> {
    return this.#run('admin', (context) => reencryptEndpoints(context, request));
  }

  /** Returns a page of the audit log, newest first. */
  audit(options: Reports.PageOptions = {}): Promise<Reports.AuditEntry[]> {
    return this.#run('viewer', ({ outbox }) => readAudit(outbox, parseRequest(page, options)));
  }

  /** Sends events again (a retry or replay), by resetting the flags of the matching deliveries. */
  redrive(request: RedriveRequest, options: RunOptions = {}): Promise<Reports.FlagReport> {
    return this.#run('operator', (context) => changeFlags(context, 'redrive', request, options));
  }

  /** Sends a destination the matching events that it never had, such as those from before it was added. */
  send(request: SendRequest, options: RunOptions = {}): Promise<Reports.SendReport> {
    return this.#run('operator', (context) => send(context, request, options));
  }

  /** Gives up on the matching deliveries, so that later events of their keys no longer wait for them. */
  skip(request: SkipRequest, options: RunOptions = {}): Promise<Reports.FlagReport> {
    return this.#run('operator', (context) => changeFlags(context, 'skip', request, options));
  }

  /** Stops delivering to a destination. Its new events wait until you resume it. */
  pause(request: PauseRequest): Promise<Reports.PauseReport> {
    return this.#run('operator', (context) => pauseOrResume(context, true, request));
  }

  /** Starts delivering to a paused destination again. */
  resume(request: PauseRequest): Promise<Reports.PauseReport> {
    return this.#run('operator', (context) => pauseOrResume(context, false, request));
  }

  /** Compares a destination's store with the outbox. With `repair`, it re-drives what differs. */
  verify(request: VerifyRequest, options: RunOptions = {}): Promise<Reports.VerifyReport> {
    return this.#run('operator', (context) => verify(context, request, options));
  }

  /** Lists up to 50 operations that were started over HTTP: the running ones, and then the newest. */
  operations(): Promise<Reports.Operation[]> {
    return this.#run('viewer', ({ outbox }) => readOperations(outbox));
  }

  /** Returns the progress or the result of one operation. */
  operation(request: { readonly id: string }): Promise<Reports.Operation> {
    return this.#run('viewer', (context) => readOperation(context, request));
  }

  /** Stops a running operation. The changes that it has already made stay. */
  cancel(request: { readonly id: string }): Promise<Reports.Operation> {
    return this.#run('operator', (context) => cancelOperation(context, request));
  }

  /** @internal Starts an operation and returns its id. While no relay takes it, it runs here. */
  async start(kind: Reports.Operation['kind'], request: unknown): Promise<string> {
    const id = await this.#run('operator', (context) => startOperation(context, kind, request));
    void this.#standBy(id);
    return id;
  }

  /** @internal Runs an operation, if it is this relay's to take. */
  operate(turn: { id: string; relay?: string; signal: AbortSignal }): Promise<void> {
    const describe = (error: unknown): string => this.describe(error);
    return this.#run('operator', (context) => runOperation(context, turn, describe));
  }

  /** Deletes old events that no destination is still waiting for. */
  prune(request: PruneRequest, options: RunOptions = {}): Promise<PruneReport> {
    return this.#run('admin', (context) => prune(context, request, options));
  }

  /** Removes the content of these keys' events, from the outbox and from logs and mirrors. */
  erase(request: EraseRequest, options: RunOptions = {}): Promise<EraseReport> {
    return this.#run('admin', (context) => erase(context, request, options));
  }

  /** Renames a destination. It keeps its progress and its idempotency keys. */
  renameDestination(request: RenameRequest, options: RunOptions = {}): Promise<RetireReport> {
    return this.#run('admin', (context) => renameDestination(context, request, options));
  }

  /** Deletes a destination and its deliveries, including unsent ones. It does not touch the destination's store. */
  removeDestination(request: RemoveRequest, options: RunOptions = {}): Promise<RetireReport> {
    return this.#run('admin', (context) => removeDestination(context, request, options));
  }

  /** Writes the events that match as NDJSON. */
  export(request: ExportRequest, options: RunOptions = {}): Promise<ExportReport> {
    return this.#run('viewer', (context) => exportEvents(context, request, options));
  }

  /** Adds exported events to this outbox, for example in a test system. */
  load(request: LoadRequest, options: RunOptions = {}): Promise<LoadReport> {
    return this.#run('admin', (context) => loadEvents(context, request, options));
  }

  /** Acknowledges what a failover or restore lost, or declares what a copy of the source database is for. */
  restored(request: RestoredRequest = {}): Promise<RestoredReport> {
    return this.#run('admin', (context) => declareRestored(context, request));
  }

  /**
   * Checks the schema, the grants and the server for problems. It works even if the schema is missing or
   * has another version.
   */
  doctor(request: DoctorRequest = {}): Promise<DoctorReport> {
    return runDoctor(this.#context, request);
  }

  /** @internal One line that says why an operation failed, without the source's password. */
  describe(error: unknown): string {
    return describeError(error, this.#source.secrets);
  }

  /** Closes the database connections. */
  close(): Promise<void> {
    this.#source.closing.abort();
    return this.#source.outbox.close();
  }

  async #standBy(id: string): Promise<void> {
    const { signal } = this.#source.closing;
    while (!signal.aborted) {
      try {
        await this.operate({ id, signal });
        if ((await this.operation({ id })).state !== 'running') return;
      } catch (error) {
        // Any other error may pass, as when the source is down.
        if (error instanceof FerryboxError) return;
      }
      await sleep(STAND_BY_MS, undefined, { signal, ref: false }).catch(() => undefined);
    }
  }

  async #run<T>(needs: Grant, operation: (context: Context) => Promise<T>): Promise<T> {
    const { outbox } = this.#source;
    try {
      this.#source.checked ??= await outbox.check().then(() => true as const);
      return await operation(this.#context);
    } catch (error) {
      throw explain(error, outbox.schema, needs);
    }
  }
}
