import { z } from 'zod';
import { type OptionsOf, setting, type SettingRule } from '#core/config';
import { NOT_OWN_INDEX } from '../index-marks.js';

export const MEILISEARCH_URL: SettingRule = {
  test: (url) => /^https?:\/\/[^?#@]+$/.test(url) && URL.canParse(url),
  wanted: 'a URL such as https://host:7700, with no password and no parameters',
};

export const API_KEY: SettingRule = {
  test: (key) => /^[!-~]+$/.test(key),
  wanted: 'an API key of Meilisearch, in ASCII with no spaces',
};

const fields = {
  url: setting(MEILISEARCH_URL),
  /** Needed if the server has a master key. */
  apiKey: setting(API_KEY).optional(),
  /** It is created if it is missing, and so is `<index>_ferrybox`. */
  index: z
    .string()
    .regex(/^[\w-]{1,380}$/, 'must be 1 to 380 letters, digits, hyphens and underscores')
    .refine(...NOT_OWN_INDEX),
  /** It keeps the newest payload per key. */
  mode: z.literal('mirror', 'must be "mirror", as this sink keeps no log').default('mirror'),
};

export const meilisearchOptions = z.strictObject(fields);

/** The options of `meilisearchSink()`. */
export type MeilisearchOptions = OptionsOf<typeof fields>;
