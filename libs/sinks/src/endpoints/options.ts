import { isIP } from 'node:net';
import { z } from 'zod';
import { duration, type OptionsOf, setting, type SettingRule } from '#core/config';
import { sourceOption } from '../cloud-event.js';

export const ENCRYPTION_KEY: SettingRule = {
  test: (key) => key.length >= 32,
  wanted: 'random text of 32 characters or more, as from "openssl rand -hex 32"',
};

export const CERTIFICATES: SettingRule = {
  test: (text) => text.includes('-----BEGIN CERTIFICATE-----'),
  wanted: 'one or more certificates in PEM',
};

const TENANT = 'must be the path of the tenant in an event, such as "payload.tenantId"';

function isRange(text: string): boolean {
  const [, address = '', bits] = /^([^/]+)\/(\d{1,3})$/.exec(text) ?? [];
  return isIP(address) !== 0 && Number(bits) <= (isIP(address) === 4 ? 32 : 128);
}

export type Resolve = (hostname: string) => Promise<readonly string[]>;

const fields = {
  /** Where an event names its tenant, in the payload or the metadata. One that names none goes to nobody. */
  tenant: z.string(TENANT).regex(/^(payload|metadata)(\.[^.\0]+)+$/, TENANT),
  /** Encrypts secrets, URLs and headers. Of a list, the first encrypts and all decrypt. */
  encryptionKey: z.union(
    [
      setting(ENCRYPTION_KEY),
      z.array(setting(ENCRYPTION_KEY)).min(1, 'must list a key').readonly(),
    ],
    `must be ${ENCRYPTION_KEY.wanted}, or { "env": "NAME" }, or a list of those`,
  ),
  /** An endpoint is disabled once all of its calls have erred for this long. */
  disableAfter: duration.default('5d'),
  /** The most endpoints that one tenant can have. */
  maxPerTenant: z.int().min(1).max(100).default(20),
  /** For development: turns the address guard off, and allows `http:`. */
  allowPrivateAddresses: z.boolean().default(false),
  /** Private ranges that endpoints may be in all the same, such as `10.8.0.0/16`. */
  allowedRanges: z
    .array(z.string().refine(isRange, 'must be a range of addresses, such as "10.8.0.0/16"'))
    .readonly()
    .default([]),
  /** Gives the addresses of a host, in place of DNS. The guard checks them. */
  resolve: z
    .custom<Resolve>((value) => typeof value === 'function', 'must be a function of the host name')
    .optional(),
  /** The authorities to trust, in place of Node's own. */
  ca: setting(CERTIFICATES).optional(),
  /** The CloudEvents `source`. Default `urn:ferrybox:` and the outbox's id. */
  source: sourceOption,
};

export const endpointsOptions = z.strictObject(fields);

export type EndpointsOptions = OptionsOf<typeof fields>;
export type EndpointsSettings = z.output<typeof endpointsOptions>;
