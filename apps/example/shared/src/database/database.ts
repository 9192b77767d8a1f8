import { Injectable, Logger, type OnApplicationShutdown, type OnModuleInit } from '@nestjs/common';
import { CamelCasePlugin, Kysely, Migrator, PostgresDialect, type Transaction } from 'kysely';
import pg from 'pg';
import { z } from 'zod';
import { environment } from '../environment.js';
import { migrations } from './migrations.js';
import type { Tables } from './tables.js';

export type Trx = Transaction<Tables>;

function openPool(): pg.Pool {
  const pool = new pg.Pool({
    connectionString: environment({
      DATABASE_URL: z.string('must be set to the URL of the shop database'),
    }).DATABASE_URL,
    connectionTimeoutMillis: 5000,
  });
  // Without these listeners, a lost connection ends the process.
  pool.on('error', ({ message }) => Logger.warn(message, 'Database'));
  pool.on('connect', (client) => client.on('error', () => undefined));
  return pool;
}

@Injectable()
export class Database extends Kysely<Tables> implements OnModuleInit, OnApplicationShutdown {
  constructor() {
    super({ dialect: new PostgresDialect({ pool: openPool() }), plugins: [new CamelCasePlugin()] });
  }

  async onModuleInit(): Promise<void> {
    const provider = {
      getMigrations: (): Promise<typeof migrations> => Promise.resolve(migrations),
    };
    const { error } = await new Migrator({ db: this, provider }).migrateToLatest();
    if (error) throw new Error("The shop's tables could not be migrated", { cause: error });
  }

  // The last hook, which runs after the HTTP server has answered its last request.
  async onApplicationShutdown(): Promise<void> {
    await this.destroy();
  }
}
