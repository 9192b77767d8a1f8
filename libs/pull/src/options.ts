import { z } from 'zod';
import { ADMIN_TOKEN, type OptionsOf, setting } from '#core/config';
import { sourceOption } from '#sinks';

const fields = {
  /** What its consumers send as `Authorization: Bearer`. It opens nothing else. */
  token: setting(ADMIN_TOKEN),
  /** The CloudEvents `source`. Default `urn:ferrybox:` and the outbox's id. */
  source: sourceOption,
};

export const pullOptions = z.strictObject(fields);

export type PullOptions = OptionsOf<typeof fields>;
