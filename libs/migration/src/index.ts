export { addCapture, listCaptures, removeCapture } from './capture/commands.js';
export type { AddCaptureOptions, CaptureOptions, CaptureReport } from './capture/options.js';
export type { Capture, Owner, StrayWrite } from '#store/migrating';
export type { CutOver, CutOverOptions } from './cut-over/cut-over.js';
export type { Flag, FlagContext } from './cut-over/flag.js';
export type { ShadowCounts, ShadowRead } from './cut-over/shadow.js';
export type { HandOverOptions, HandOverReport } from './cut-over/sweep.js';
export type { Arrival, EntityDefinition } from './entity/definition.js';
export type { EntityDestination } from './entity/destinations.js';
export type { Entity } from './entity/entity.js';
export { type FileOptions, fileSource } from './files/file-source.js';
export type { IdMap } from './ids/id-map.js';
export type { RowIds } from './ids/row-ids.js';
export { importRows } from './import/import-rows.js';
export type { ImportOptions, ImportProgress, ImportReport, Rejection } from './import/options.js';
export type { ImportRowsOptions } from './import/rows-options.js';
export type { Entry as SourceEntry, Page as SourcePage, Source } from './import/source.js';
export { sqlSource, type SqlSourceOptions } from './legacy/sql-source.js';
export type { Mark as LegacyMark } from './legacy/marks.js';
export type {
  CapturedChange,
  CapturedChanges,
  LegacyCapture,
  LegacyFence,
  LegacyStore,
  LegacyWrite,
} from './legacy/store.js';
export { Migration, type MigrationOptions } from './migration.js';
export { RejectedRow, type TextRow } from './row.js';
