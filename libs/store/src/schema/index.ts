export { migrationSql } from './migrations.js';
export { migrateSchema } from './migrator.js';
export { packageVersion } from './package-files.js';
