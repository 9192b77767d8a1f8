import pg from 'pg';
import type { DatabaseUrl } from '#core/config';
import { CONNECT_TIMEOUT_MS } from '../link.js';
import { logIn } from '../log-in.js';

// What a session is told once its role has been revoked or dropped. A schema that it may not use hides its tables.
const LOST_RIGHTS = ['42501', '42704', '3F000', '42P01'];

const outworn = new WeakSet<object>();

/** A pool's kind of client, which asks for its credentials. pg can ask for a password, but not for a user. It is in `asking` meanwhile. */
export function rotatingClient(address: DatabaseUrl, asking: Set<object>): typeof pg.Client {
  return class extends pg.Client {
    // The pool's deadline includes the function's time. This one is the server's alone.
    constructor(config?: string | pg.ClientConfig) {
      super({ ...(config as pg.ClientConfig), connectionTimeoutMillis: CONNECT_TIMEOUT_MS });
    }

    // A pool always passes a callback.
    override connect(callback?: unknown): never {
      const done = callback as (error?: unknown) => void;
      const { stream } = this.connection;
      this.connection.on('errorMessage', ({ code }: pg.DatabaseError) => {
        if (LOST_RIGHTS.includes(code ?? '')) outworn.add(this);
      });
      const closed = new AbortController();
      stream.once('close', () => closed.abort(new Error('The connection was closed')));
      asking.add(this);
      logIn(
        address,
        async (_, credentials) => {
          asking.delete(this);
          if (stream.destroyed) throw new Error('The connection was closed');
          const login = {
            user: credentials?.username ?? this.user,
            password: credentials?.password,
          };
          Object.assign(this, login);
          Object.assign(Reflect.get(this, 'connectionParameters') as object, login);
          await super.connect();
        },
        closed.signal,
      ).then(
        () => done(),
        (error: unknown) => {
          asking.delete(this);
          stream.destroy();
          done(error);
        },
      );
      return undefined as never;
    }
  };
}

/** PostgreSQL does not end the sessions of a role that is dropped, and a busy pool would keep them for ever. */
export function retireOutworn(pool: pg.Pool): void {
  pool.on('release', (_, client) => {
    if (outworn.has(client)) void (client as unknown as pg.Client).end().catch(() => undefined);
  });
}
