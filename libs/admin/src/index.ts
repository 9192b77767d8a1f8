export { Admin, type AdminOptions } from './admin.js';
export type { BulkRequest } from '#store/operating';
export type { CheckName, DoctorReport } from '#store/doctor';
export type {
  Progress,
  PruneReport,
  RestoredReport,
  RetireReport,
  RunOptions,
} from '#store/operating';
export type { DoctorRequest } from './upkeep.js';
export type { EraseReport, EraseRequest } from './erase.js';
export type { SearchOptions } from './reading.js';
export type { RedriveRequest, SkipRequest } from './flags.js';
export type { Access, Visitor } from './http/access.js';
export { type AdminRoutes, adminRoutes } from './http/routes.js';
export type { PauseRequest } from './destinations.js';
export type { PruneRequest } from './upkeep.js';
export type * from '#store/reports';
export type { RestoredRequest } from './upkeep.js';
export type { RemoveRequest, RenameRequest } from './destinations.js';
export type { SendRequest } from './flags.js';
export type { VerifyRequest } from './verify/verify.js';
export type { RawNumber } from '#core/json';
export type { ExportReport, ExportRequest } from './transfer/export.js';
export type { LoadReport, LoadRequest } from './transfer/load.js';
export type { ExportedEvent, Redact } from './transfer/redact.js';
export type { SentRequest } from './sent.js';
export type { EndpointsRequest, ReencryptRequest } from './endpoints.js';
export type { ReencryptReport } from '#endpoints/reencrypt';
