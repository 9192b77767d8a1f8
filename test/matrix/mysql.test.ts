import { describeWith } from '../support/programs.js';
import { mysqlPrograms, programs, startMysql } from '../sinks/servers/mysql.js';
import { relatedTables } from './mysql-related.js';
import { tableFeatures } from './mysql-tables.js';
import { columnTypes } from './mysql-types.js';

for (const flavour of ['MariaDB', 'MySQL'] as const) {
  describeWith(flavour === 'MySQL' ? mysqlPrograms : programs, `a mirror in ${flavour}`, () => {
    let server;
    beforeAll(async () => {
      server = await startMysql(flavour);
      await server.rows('set global default_storage_engine = InnoDB');
      await server.rows('alter database shop charset utf8mb4');
    }, 180_000);
    afterAll(() => server?.remove());

    describe('column types:', () => columnTypes(flavour, () => server));
    describe('tables:', () => tableFeatures(() => server));
    describe('related rows:', () => relatedTables(() => server));
  });
}
