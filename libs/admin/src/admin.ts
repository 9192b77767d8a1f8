import { sourceUrl } from '#core/config/config.js';
import { secretsIn } from '#core/config/setting.js';
import { Database } from '#core/database/database.js';
import { describeError, printable } from '#core/describe-error.js';
import { checkSchema } from '#core/schema/history.js';
import { checkSetup, type FerryboxOptions, type Setup } from '#sinks/registry.js';
import { readAudit } from './audit.js';
import type { Context, RunOptions } from './context.js';
import { type DoctorReport, type DoctorRequest, examine } from './doctor/doctor.js';
import { erase, type EraseReport, type EraseRequest } from './erase.js';
import { type PageOptions, searchEvents, type SearchOptions } from './events.js';
import { explain, type Grant } from './explain.js';
import { groupFailures } from './failures.js';
import { redrive, type RedriveRequest, skip, type SkipRequest } from './flags.js';
import { type PauseRequest, setPaused } from './pause.js';
import { prune, type PruneReport, type PruneRequest } from './prune.js';
import type * as Reports from './reports.js';
import { declareRestored, type RestoredReport } from './restored.js';
import {
  removeDestination,
  type RemoveRequest,
  renameDestination,
  type RenameRequest,
  type RetireOptions,
  type RetireReport,
} from './retire.js';
import { readOverview, readStatus } from './status.js';
import { readTimeline } from './timeline.js';
import { verify, type VerifyRequest } from './verify/verify.js';
import { exportEvents, type ExportReport, type ExportRequest } from './transfer/export.js';
import {
  loadEvents,
  type LoadOptions,
  type LoadReport,
  type LoadRequest,
} from './transfer/load.js';

export interface AdminOptions {
  /** Who the audit says it was, beside the database role. */
  readonly actor?: string;
}

interface Source {
  readonly setup: Setup;
  readonly db: Database;
  readonly secrets: readonly string[];
  outboxId?: string;
}

const CONNECTIONS = 4;
const MAX_ACTOR = 200;

function open(options: FerryboxOptions): Source {
  const setup = checkSetup(options);
  const url = sourceUrl(setup.config);
  return { setup, db: new Database(url, CONNECTIONS), secrets: secretsIn(url) };
}

/** Everything that an operator can do. The commands, the routes and the console all call this. */
export class Admin {
  readonly #source: Source;
  readonly #actor: string | undefined;

  /** It checks the options, and connects only once it is used. Given an `Admin`, it shares its connections. */
  constructor(options: FerryboxOptions | Admin = {}, { actor }: AdminOptions = {}) {
    this.#source = options instanceof Admin ? options.#source : open(options);
    this.#actor = actor && printable(actor.slice(0, MAX_ACTOR));
  }

  status(): Promise<Reports.DestinationStatus[]> {
    return this.#run('viewer', readStatus);
  }

  /** The status, with the rate and lag of the last ten minutes. */
  overview(): Promise<Omit<Reports.Overview, 'role'>> {
    return this.#run('viewer', readOverview);
  }

  events(filter: Reports.Filter = {}, options: SearchOptions = {}): Promise<Reports.EventPage> {
    return this.#run('viewer', (context) => searchEvents(context, filter, options));
  }

  timeline(
    key: string,
    options: PageOptions = {},
  ): Promise<Reports.EventPage<Reports.TimelineEvent>> {
    return this.#run('viewer', (context) => readTimeline(context, key, options));
  }

  failures(filter: Reports.Filter = {}): Promise<Reports.FailureGroup[]> {
    return this.#run('viewer', (context) => groupFailures(context, filter));
  }

  audit(options: { limit?: number } = {}): Promise<Reports.AuditEntry[]> {
    return this.#run('viewer', (context) => readAudit(context, options));
  }

  redrive(request: RedriveRequest, options: RunOptions = {}): Promise<Reports.FlagReport> {
    return this.#run('operator', (context) => redrive(context, request, options));
  }

  skip(request: SkipRequest, options: RunOptions = {}): Promise<Reports.FlagReport> {
    return this.#run('operator', (context) => skip(context, request, options));
  }

  pause(request: PauseRequest): Promise<Reports.PauseReport> {
    return this.#run('operator', (context) => setPaused(context, true, request));
  }

  resume(request: PauseRequest): Promise<Reports.PauseReport> {
    return this.#run('operator', (context) => setPaused(context, false, request));
  }

  /** Compares a destination's store with the outbox. With `repair`, it re-drives what differs. */
  verify(request: VerifyRequest, options: RunOptions = {}): Promise<Reports.VerifyReport> {
    return this.#run('operator', (context) => verify(context, request, options));
  }

  prune(request: PruneRequest, options: RunOptions = {}): Promise<PruneReport> {
    return this.#run('admin', (context) => prune(context, request, options));
  }

  erase(request: EraseRequest, options: RunOptions = {}): Promise<EraseReport> {
    return this.#run('admin', (context) => erase(context, request, options));
  }

  renameDestination(request: RenameRequest, options: RetireOptions = {}): Promise<RetireReport> {
    return this.#run('admin', (context) => renameDestination(context, request, options));
  }

  removeDestination(request: RemoveRequest, options: RetireOptions = {}): Promise<RetireReport> {
    return this.#run('admin', (context) => removeDestination(context, request, options));
  }

  export(request: ExportRequest, options: RunOptions = {}): Promise<ExportReport> {
    return this.#run('viewer', (context) => exportEvents(context, request, options));
  }

  load(request: LoadRequest, options: LoadOptions = {}): Promise<LoadReport> {
    return this.#run('admin', (context) => loadEvents(context, request, options));
  }

  restored(): Promise<RestoredReport> {
    return this.#run('admin', declareRestored);
  }

  /** Looks for problems, even if the schema is missing or of another version. */
  doctor(request: DoctorRequest = {}): Promise<DoctorReport> {
    return examine(this.#source.db, this.#source.setup.config, request);
  }

  /** One line that says why an operation failed, without the source's password. */
  describe(error: unknown): string {
    return describeError(error, this.#source.secrets);
  }

  close(): Promise<void> {
    return this.#source.db.close();
  }

  async #run<T>(needs: Grant, operation: (context: Context) => Promise<T>): Promise<T> {
    const { setup, db } = this.#source;
    const { schema } = setup.config;
    try {
      const outboxId = (this.#source.outboxId ??= await checkSchema(db, schema));
      return await operation({ ...setup, db, schema: `"${schema}"`, outboxId, actor: this.#actor });
    } catch (error) {
      throw explain(error, schema, needs);
    }
  }
}
