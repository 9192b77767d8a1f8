import { z } from 'zod';
import { clientOptionsBut } from '#clients';
import { type OptionsOf, setting, type SettingRule } from '#core/config';
import { NOT_OWN_INDEX } from '../index-marks.js';

export const OPENSEARCH_URL: SettingRule = {
  test: (url) => /^https?:\/\/[^?#]+$/.test(url) && URL.canParse(url),
  wanted: 'a URL such as https://user:password@host:9200, with no parameters',
};

const REMEDIES = new Map([
  ...['node', 'nodes', 'cloud'].map((name) => [name, "Use the destination's url"] as const),
  ['maxRetries', 'The relay retries by itself'],
  ['requestTimeout', "Use the destination's timeoutMs"],
  ['Serializer', 'The sink sets it'],
]);

const fields = {
  url: setting(OPENSEARCH_URL),
  /** The name that you search. It is an alias of `<index>_<mode>_<build>`, and both are created if they are missing. */
  index: z
    .string()
    .regex(
      /^[a-z0-9][a-z0-9_.-]{0,199}$/,
      'must be 1 to 200 small letters, digits, dots, hyphens and underscores, starting with a letter or digit',
    )
    .refine(...NOT_OWN_INDEX),
  /** `log` keeps one document per event, `mirror` the newest payload per key. */
  mode: z.enum(['log', 'mirror']).default('log'),
  /** Numbers the index behind the alias. To rebuild, fill another number as a `standby`. */
  build: z.int().min(1).default(1),
  /** Fills its index, and leaves the alias where it is. */
  standby: z.boolean().default(false),
  /** Options for the `Client` of `@opensearch-project/opensearch`, such as `ssl` and `auth`. */
  client: clientOptionsBut((name) => REMEDIES.get(name)),
};

export const opensearchOptions = z.strictObject(fields);

/** The options of `opensearchSink()`. */
export type OpensearchOptions = OptionsOf<typeof fields>;
