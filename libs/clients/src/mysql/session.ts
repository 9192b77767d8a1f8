import type { Socket } from 'node:net';
import mysql from 'mysql2';
import { within } from '#core';
import { CONNECT_TIMEOUT_MS } from '../link.js';
import { logIn } from '../log-in.js';
import type { SessionOptions } from './address.js';

export type Value = string | null;

// Whatever the server's defaults are: a value that does not fit is an error or leaves a note, an
// id of 0 stays 0, times are in UTC, and a read sees all that the last holder of a lock wrote.
const SETUP = [
  `set names utf8mb4, sql_notes = 1, time_zone = '+00:00', autocommit = 0, completion_type = 0,
     sql_safe_updates = 0, sql_select_limit = 18446744073709551615,
     sql_mode = 'STRICT_ALL_TABLES,NO_ENGINE_SUBSTITUTION,NO_AUTO_VALUE_ON_ZERO'`,
  'set session transaction isolation level read committed',
];

/** One connection, for one call at a time. */
export class Session {
  isMariaDb = false;
  /** `max_allowed_packet`, which is fixed for the life of a connection. */
  packetBytes = 0;
  readonly #connection: mysql.Connection;

  private constructor(
    options: mysql.ConnectionOptions,
    private readonly onLost: () => void,
  ) {
    this.#connection = mysql.createConnection(options).on('error', onLost);
    this.#socket.once('close', onLost);
    // For an IP address mysql2 gives Node no name, and Node then checks the certificate against "localhost".
    Object.assign(this.#socket, { _host: this.#connection.config.host });
  }

  /** `given` comes from `connectionOptions()`. */
  static open({ address, options }: SessionOptions, onLost: () => void): Promise<Session> {
    return logIn(address, (_, credentials) => {
      const { username: user = options.user, password = options.password } = credentials ?? {};
      return Session.#open({ ...options, user, password }, onLost);
    });
  }

  static async #open(given: mysql.ConnectionOptions, onLost: () => void): Promise<Session> {
    const options = {
      // Each size of batch is a statement of its own, and the server's limit is for all clients.
      maxPreparedStatements: 32,
      ...given,
      supportBigNumbers: true,
      bigNumberStrings: true,
    };
    const session = new Session(options, onLost);
    try {
      await within(CONNECT_TIMEOUT_MS, session.#setUp());
      return session;
    } catch (error) {
      session.destroy();
      throw error;
    }
  }

  /** Values go as parameters of a prepared statement, so no `sql_mode` can change their meaning. */
  run<Result>(sql: string, values?: readonly Value[]): Promise<Result> {
    return new Promise((resolve, reject) => {
      const done = (error: Error | null, result: unknown): void =>
        error ? reject(error) : resolve(result as Result);
      if (values) this.#connection.execute(sql, [...values], done);
      else this.#connection.query(sql, done);
    });
  }

  /** What the server says about the columns of a query's result. */
  fields(sql: string, values: readonly Value[] = []): Promise<mysql.FieldPacket[]> {
    return new Promise((resolve, reject) => {
      const done = (error: Error | null, _: unknown, fields: mysql.FieldPacket[]): void =>
        error ? reject(error) : resolve(fields);
      if (values.length > 0) this.#connection.execute(sql, [...values], done);
      else this.#connection.query(sql, done);
    });
  }

  async transaction<T>(timeoutMs: number, work: () => Promise<T>): Promise<T> {
    // If the network fails now, the server would otherwise keep this session's locks for hours.
    const seconds = Math.ceil(timeoutMs / 1000);
    try {
      await this.run(
        `set wait_timeout = ${seconds}, net_read_timeout = ${seconds},
           lock_wait_timeout = ${seconds}, innodb_lock_wait_timeout = ${seconds}`,
      );
      const result = await work();
      await this.run('commit');
      return result;
    } catch (error) {
      await this.run('rollback').catch(this.onLost);
      throw error;
    } finally {
      await this.run('set wait_timeout = default').catch(this.onLost);
    }
  }

  /** Has the next call connect again. */
  retire(): void {
    this.onLost();
  }

  destroy(): void {
    // end() spares the server's log a warning, but would wait for ever on a half-open connection.
    this.#connection.end(() => undefined);
    this.#socket.destroy();
  }

  get #socket(): Socket {
    return (this.#connection as unknown as { stream: Socket }).stream;
  }

  async #setUp(): Promise<void> {
    for (const statement of SETUP) await this.run(statement);
    const [server] = await this.run<[{ version: string; packet: string }]>(
      'select version() as version, @@max_allowed_packet as packet',
    );
    this.isMariaDb = server.version.includes('MariaDB');
    this.packetBytes = Number(server.packet);
  }
}
