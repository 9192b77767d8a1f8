import { z } from 'zod';
import type { Contract } from '../events/define-event.js';
import type { ReceivedEvent } from '../events/read-event.js';
import { hasMethod } from '../is-a.js';
import { withRawJson } from '../json/raw.js';
import { isPlainObject, toJson } from '../json/to-json.js';
import { LIMITS, STORABLE_TEXT } from '../limits.js';
import { formatPath, type Path } from '../path.js';

/** An event as `filter` and `transform` see it. Its payload is plain JSON, in which a number that JavaScript would round is a `RawNumber`. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- a destination takes events of many types
export interface CandidateEvent<Payload = any> extends Omit<ReceivedEvent<Payload>, 'epoch'> {
  readonly schemaVersion: number;
}

const MOST_MATCH_BYTES = 8000;
const MOST_PATHS = 200;
const OPERATOR = /^\$(eq|ne|gte?|lte?|n?in|and|or|not|exists|regex)$/;

/** What would choose other events than its writer meant. */
function findTrap(value: unknown, path: Path): string | undefined {
  const place = path.length > 0 ? `${formatPath(path)} ` : '';
  if (value === undefined)
    return `${place}is undefined, which would match anything. Give it a value`;
  if (Number.isInteger(value) && !Number.isSafeInteger(value))
    return `${place}is a number that JavaScript has rounded. Give the whole match as JSON text`;
  if (OPERATOR.test(String(path.at(-1))))
    return `${place}is an operator, and where only tests for equal values. Use filter`;
  if (path.length > LIMITS.depth || !(Array.isArray(value) || isPlainObject(value)))
    return undefined;
  for (const [step, item] of Object.entries(value)) {
    const trap = findTrap(item, [...path, step]);
    if (trap) return trap;
  }
  return undefined;
}

const MATCH =
  'must be an object that the event contains, such as { "region": "eu" }, or its JSON text';

const match = z.custom<object | string>().transform((given, context) => {
  try {
    const isText = typeof given === 'string';
    if (isText ? !/^\s*[{[]/.test(given) : !Array.isArray(given) && !isPlainObject(given))
      throw new Error(MATCH);
    // A text keeps its digits, so only a copy without them is looked at.
    const value: unknown = isText
      ? JSON.parse(given, (_, item: unknown) => (typeof item === 'number' ? 0 : item))
      : given;
    const trap = findTrap(value, []);
    if (trap) throw new Error(trap);
    const json = toJson(value, 'it', MOST_MATCH_BYTES);
    return isText ? given.trim() : json;
  } catch (error) {
    const { name, message } = error as Error;
    context.addIssue({ code: 'custom', message: name === 'SyntaxError' ? MATCH : message });
    return z.NEVER;
  }
});

const PATH = 'must be a path into the payload or the metadata, such as "payload.customer.email"';

const paths = z
  .array(
    z
      .string(PATH)
      .max(1000)
      .regex(STORABLE_TEXT, PATH)
      .regex(/^(payload|metadata)(\.[^.]+)*$/, PATH)
      .refine(
        (path) => !/\[(\d*|\*)\]/.test(path),
        'must name the items of a list without brackets, as in "payload.lines.price"',
      ),
    'must be a list of paths, such as ["payload.email"]',
  )
  .max(MOST_PATHS)
  .readonly();

const fromEvent = <Result>(
  returns: string,
): z.ZodType<(event: CandidateEvent) => Result, (event: CandidateEvent) => Result> =>
  z.custom(
    (value) => typeof value === 'function',
    `must be a function that takes an event and returns ${returns}, so it needs a configuration in TypeScript or JavaScript`,
  );

/** The options by which a destination chooses and shapes its events. */
export const ruleFields = {
  /** Takes only the events that match all of this. */
  where: z
    .strictObject(
      {
        payload: match.optional(),
        metadata: match.optional(),
        keyPrefix: z
          .string()
          .max(LIMITS.keyBytes)
          .regex(STORABLE_TEXT, 'must be the start of a key, such as "order/"')
          .optional(),
      },
      'takes payload, metadata and keyPrefix, as in { "payload": { "region": "eu" } }',
    )
    .transform(({ keyPrefix, ...matches }) => {
      const given = Object.entries<string | undefined>(matches).filter(([, json]) => json);
      const json = withRawJson({ keyPrefix }, Object.fromEntries(given) as Record<string, string>);
      return json === '{}' ? undefined : json;
    })
    .optional(),
  /** Takes only the events for which this returns true. */
  filter: fromEvent<boolean>('true or false').optional(),
  /** Paths to leave out, such as `payload.customer.email`. */
  omit: paths.optional(),
  /** The only paths to keep. */
  pick: paths
    .refine((all) => all.length > 0, 'must list at least one path. Leave it out to keep all')
    .optional(),
  /** Returns the payload to send. It must depend on the event alone. */
  transform: fromEvent<unknown>('the payload to send').optional(),
  /** Events of these types are upgraded to the contract's version first. */
  contracts: z
    .array(
      z.custom<Contract>(
        (contract) => hasMethod(contract, 'create'),
        'must be made by defineEvent()',
      ),
      'must be a list of contracts, such as [OrderPlaced]',
    )
    .refine(
      (all) => new Set(all.map(({ type }) => type)).size === all.length,
      'must have one contract for each type. Keep the newest, with its upgrades',
    )
    .readonly()
    .optional(),
};
