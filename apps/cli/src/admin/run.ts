import { userInfo } from 'node:os';
import { Admin, type BulkRequest, type RunOptions, type SelectionReport } from 'ferrybox/admin';
import type { FerryboxOptions } from 'ferrybox/relay';
import { loadConfig } from '../config-file.js';
import { NOT_WELL } from '../exit-codes.js';
import type { ChangeFlags, CommonFlags } from '../flags.js';
import { nameOf } from './deliveries.js';
import { coversAll } from './each-outbox.js';
import { ask, print, ProgressLine, remark } from './terminal.js';

/** What a command works with. */
export interface Run {
  /** Of several outboxes, it needs one to be named. */
  readonly admin: Admin;
  readonly config: FerryboxOptions;
  /** Shows progress. */
  readonly options: Required<Omit<RunOptions, 'signal'>>;
  /** Prints the report with `--json`, and otherwise the lines. */
  readonly output: (report: unknown, lines: readonly string[]) => void;
}

function userName(): string | undefined {
  try {
    return userInfo().username;
  } catch {
    // A container's user may have no name.
    return undefined;
  }
}

export async function withAdmin(
  flags: CommonFlags,
  work: (run: Run) => Promise<void>,
): Promise<void> {
  const config = (await loadConfig(flags)) ?? {};
  const open = (): Admin => new Admin(config, { actor: process.env.FERRYBOX_ACTOR || userName() });
  let admin = coversAll(config) ? undefined : open();
  const line = new ProgressLine();
  const run: Run = {
    get admin(): Admin {
      return (admin ??= open());
    },
    config,
    options: {
      onProgress: (progress) => line.count(progress),
      onWait: (reason) => line.show(reason),
    },
    output(report, lines) {
      line.clear();
      print(...(flags.json ? [JSON.stringify(report)] : lines));
    },
  };
  try {
    await work(run);
  } finally {
    line.clear();
    await admin?.close();
  }
}

/** True if the command may go on. `describe` is called only if it has to ask. */
export async function confirmed(
  { yes, dryRun }: ChangeFlags,
  describe: () => string | Promise<string>,
): Promise<boolean> {
  if (yes || dryRun || (await ask(await describe()))) return true;
  remark('Nothing was changed.');
  process.exitCode = NOT_WELL;
  return false;
}

/**
 * Asks about what a dry run counts, and returns that dry run, whose `selection` keeps the change to it.
 * Empty if there was no need to ask, and undefined if the answer is no.
 */
export async function agreedTo<Plan extends SelectionReport>(
  flags: ChangeFlags,
  preview: (request: BulkRequest) => Promise<Plan>,
  question: (plan: Plan) => string,
): Promise<Partial<Plan> | undefined> {
  let plan: Partial<Plan> = {};
  const agreed = await confirmed(flags, async () => {
    const counted = await preview({ dryRun: true, select: true });
    plan = counted;
    if (process.stdin.isTTY)
      remark(...(counted.first ?? []).map((one) => `  ${nameOf(one)} for ${one.destination}`));
    return question(counted);
  });
  return agreed ? plan : undefined;
}
