// A trigger runs as the user who made it, its definer. If that user is gone or lacks a right, the monolith's writes fail.
import { isDenied, quoteName, quoteTable, type Session } from '#clients/mysql';
import { quote } from '#core';
import { invalidConfig } from '#core/config';
import type { Shape } from './catalog.js';

interface Plan {
  readonly shape: Shape;
  /** The URL's user, if a credentials function may give another. */
  readonly lastingUser: string | undefined;
  /** The user's call that makes these triggers. */
  readonly call: string;
  /** Statements that take the rights which the triggers need, and change nothing. */
  readonly probes: readonly string[];
}

/** Runs `make`, unless the triggers that it makes as this session's user would fail. */
export async function asDefiner(
  session: Session,
  { shape, lastingUser, call, probes }: Plan,
  make: () => Promise<void>,
): Promise<void> {
  const [{ user, role }] = await session.run<[{ user: string; role: string | null }]>(
    `select current_user() as user, ${session.isMariaDb ? 'current_role()' : 'null'} as role`,
  );
  // MariaDB runs a trigger without its definer's role.
  if (role !== null) await session.run('set role none');
  try {
    const key = shape.key.map(({ name }) => quoteName(name)).join(', ');
    await session.run(`select ${key} from ${quoteTable(shape.name)} limit 0`);
    for (const probe of probes) await session.run(probe);
    if (lastingUser !== undefined && user.slice(0, user.lastIndexOf('@')) !== lastingUser) {
      throw invalidConfig(
        `the triggers of ${quote(shape.name)} must be made, and this user comes from the credentials function. The monolith's writes would fail once it has expired. Call ${call} with a URL that names a user who stays`,
      );
    }
    await make();
  } catch (error) {
    if (!isDenied(error)) throw error;
    throw invalidConfig(
      `the triggers of ${quote(shape.name)} would run as a user who lacks a right, and fail the monolith's writes: ${(error as Error).message}. Grant it${role === null ? '' : ' to the user and not to a role'}, and call ${call} again`,
    );
  } finally {
    if (role !== null)
      await session.run(`set role ${quoteName(role)}`).catch(() => session.retire());
  }
}
