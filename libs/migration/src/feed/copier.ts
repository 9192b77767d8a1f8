import { randomUUID } from 'node:crypto';
import { describeError, type Logger, pause, quote, Trouble } from '#core';
import { invalidConfig, takes } from '#core/config';
import type { FeedContext } from '#core/sink';
import { execute } from '#core/writer';
import type { FeedState, Holder } from '#store/migrating';
import type { EntityContext } from '../entity/context.js';
import { withoutEchoes } from '../entity/echoes.js';
import { ID_RULE, idText } from '../ids/check-id.js';
import type { CapturedChanges, LegacyCapture } from '../legacy/store.js';
import { UNLESS_FROZEN } from '../locks.js';
import { Feed, type Notice } from './feed.js';
import { NEW_PASS, type PassStep, walk } from './pass.js';

const REST_POLLS = 8;

/** Copies a monolith's changes into the outbox, each once: they commit together with the position after them. */
export class Copier {
  readonly #feed: Feed;
  readonly #holder: Holder;
  readonly #logger: Logger;
  readonly #fields: Record<string, unknown>;
  readonly #trouble: Trouble;
  readonly #keyless: Trouble;
  #outboxId: string | undefined;
  #walk: AsyncGenerator<PassStep, void> | undefined;

  constructor(
    private readonly context: EntityContext,
    private readonly relay: FeedContext,
  ) {
    const { logger, leaseMs } = relay;
    const fields = { entity: context.records.entity, table: context.legacy.name };
    [this.#logger, this.#fields] = [logger, fields];
    this.#feed = new Feed(context);
    this.#holder = { id: randomUUID(), leaseMs };
    this.#trouble = new Trouble(logger, 'warn', "cannot copy the monolith's changes", fields);
    this.#keyless = new Trouble(logger, 'warn', 'a changed row has no usable key', fields);
  }

  /** Until the relay stops. Never rejects. */
  async run(): Promise<void> {
    const { stopping, pollMs } = this.relay;
    const stopped = (): boolean => stopping.aborted;
    while (!stopped()) {
      try {
        if (!this.context.legacy.capture) return;
        // A copy of the outbox must not take the changes that are its original's.
        if (this.relay.outboxId() !== undefined) await this.#serve();
      } catch (cause) {
        if (stopped()) break;
        const error = describeError(cause, this.context.legacy.secrets);
        this.#trouble.report({ error });
        await this.#release(error);
      }
      await pause(pollMs * REST_POLLS, stopping);
    }
    await this.#release(null);
  }

  /** Copies for as long as no other relay does. */
  async #serve(): Promise<void> {
    const { legacy } = this.context;
    await this.#checkOutbox();
    let state = await this.#feed.within((row) => row.hold(legacy.name, this.#holder));
    if (!state) return;
    const capture = await this.#open();
    try {
      for (let savedAt = -Infinity, wasBehind = false; !this.relay.stopping.aborted;) {
        const page = await capture.next(state.position, this.relay.stopping);
        const isBehind = page.behindMs !== undefined;
        const isIdle =
          page.position === state.position && !state.pass && !wasBehind && isEmpty(page);
        if (!isIdle || performance.now() - savedAt > this.#holder.leaseMs / 3) {
          state = await this.#save(state, page);
          if (!state) return;
          [savedAt, wasBehind] = [performance.now(), isBehind];
          this.#trouble.end("the monolith's changes are being copied again");
        }
        if (!isBehind && !state.pass) await pause(this.relay.pollMs, this.relay.stopping);
      }
    } finally {
      await this.#endWalk();
    }
  }

  /** Before it takes the lease, so that a relay of another outbox keeps none from the right one. */
  async #checkOutbox(): Promise<void> {
    this.#outboxId ??= await this.#feed.within((row) => row.outboxId());
    if (this.#outboxId === this.relay.outboxId()) return;
    this.#outboxId = undefined;
    throw invalidConfig(
      "the follower and its Migration use different outboxes. Give it to the relay of the new service's outbox",
    );
  }

  #open(): Promise<LegacyCapture> {
    const { type } = this.#feed;
    if (takes(this.relay.types ?? ['*'], type)) return this.#feed.open();
    throw invalidConfig(`the follower does not take the type ${quote(type)}. Leave out its types`);
  }

  /** Undefined if another relay was quicker, or the capture has been added again or removed. */
  async #save(from: FeedState, page: CapturedChanges): Promise<FeedState | undefined> {
    const { position, gap, strays = [], behindMs } = page;
    if (gap !== undefined) await this.#endWalk();
    const step =
      gap === undefined ? await this.#step(from.pass) : { legacyIds: [], pass: NEW_PASS };
    const to = { position, pass: step?.pass ?? null };
    const notices: Notice[] = [
      ...page.changes.filter(({ legacyId }) => this.#isUsable(legacyId)),
      ...(step?.legacyIds ?? []).map((legacyId) => ({ legacyId, operation: 'check' as const })),
    ];
    const bridged = page.bridged?.filter(({ legacyId }) => this.#isUsable(legacyId)) ?? [];
    const saved = await this.#feed.within(async (row, trx) => {
      await execute(trx, UNLESS_FROZEN);
      if (!(await row.advance(from, to, this.#holder, behindMs))) return false;
      const others = await withoutEchoes(this.context, trx, bridged);
      await this.#feed.append(trx, [...notices, ...others]);
      await row.noteStrays(strays.filter((one) => one.legacyId === null || idText(one.legacyId)));
      return true;
    });
    if (!saved) return undefined;

    const fields = this.#fields;
    if (gap !== undefined)
      this.#logger.warn(
        { ...fields, cause: gap },
        'changes may be missing, so all rows are read again',
      );
    if (from.pass && !to.pass) this.#logger.info(fields, 'capture has caught up');
    if (strays[0]) {
      const report = { ...fields, ...strays[0], writes: strays.length };
      this.#logger.error(report, 'the monolith may have written a record after its handover');
    }
    return to;
  }

  /** Undefined once there is no more to do. */
  async #step(pass: string | null): Promise<PassStep | undefined> {
    if (pass === null) return undefined;
    const next = await (this.#walk ??= walk(this.context, pass)).next();
    if (!next.done) return next.value;
    this.#walk = undefined;
    return undefined;
  }

  async #endWalk(): Promise<void> {
    const ending = this.#walk?.return();
    this.#walk = undefined;
    await ending;
  }

  #isUsable(legacyId: string): boolean {
    const usable = idText(legacyId) !== undefined;
    if (!usable) this.#keyless.report({ wanted: ID_RULE });
    return usable;
  }

  async #release(error: string | null): Promise<void> {
    await this.#feed.within((row) => row.release(this.#holder, error)).catch(() => undefined);
  }
}

const isEmpty = ({ changes, bridged = [], strays = [], gap }: CapturedChanges): boolean =>
  changes.length + bridged.length + strays.length === 0 && gap === undefined;
