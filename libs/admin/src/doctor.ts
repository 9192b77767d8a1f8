import { z } from 'zod';
import { type Config, duration, durationMs } from '#core/config';
import type { OutboxStore } from '#store';
import { CHECK_NAMES, type CheckName, type DoctorReport, examine } from '#store/doctor';
import { parseRequest } from './request.js';

export interface DoctorRequest {
  readonly skip?: readonly CheckName[];
  /** How long a transaction may be open, or a table wait for vacuum. Default `10m`. */
  readonly oldAfter?: string;
}

const schema = z.strictObject({
  skip: z.array(z.enum(CHECK_NAMES, `must be one of ${CHECK_NAMES.join(', ')}`)).default([]),
  oldAfter: duration.default('10m'),
});

export async function runDoctor(
  outbox: OutboxStore,
  config: Config,
  request: DoctorRequest,
): Promise<DoctorReport> {
  const { skip, oldAfter } = parseRequest(schema, request);
  return examine(outbox, config, skip, durationMs(oldAfter) ?? 0);
}
