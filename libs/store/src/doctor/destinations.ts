import { db, listOf, numberOf } from '../builder.js';
import { differences, type Subscription, subscriptionOf } from '../destinations/changes.js';
import { readDestinations } from '../destinations/registered.js';
import { findUnknownPaths } from '../destinations/rules.js';
import { type Check, figure, MIGRATE, type Problem } from './check.js';

export const checkConfiguration: Check = async ({ on, config }) => {
  const stored = await readDestinations(on);
  if (config.destinations.length === 0 && stored.length > 0) {
    return [{ reason: 'The configuration has no destinations to compare. Give it with --config.' }];
  }

  return config.destinations.flatMap((destination): Problem[] => {
    const { name } = destination;
    const own = stored.find((one) => one.name === name);
    const successor = stored.find(({ formerNames }) => formerNames.includes(name));
    if (!own && successor) {
      const cause = `"${name}" is configured, but was renamed to "${successor.name}".`;
      return [{ cause, remedy: 'Use the new name in the configuration.' }];
    }
    if (!own) return [{ cause: `"${name}" is configured, but not registered.`, remedy: MIGRATE }];

    const wanted = subscriptionOf(destination);
    const show = (of: Subscription, option: keyof Subscription): string =>
      option === 'where' ? (of.where ?? 'not set') : JSON.stringify(of[option]);
    const changes = (differences(own, wanted) as (keyof Subscription)[]).map(
      (option) => `${option} is ${show(wanted, option)}, but registered as ${show(own, option)}`,
    );
    if (own.leaving || changes.length === 0) return [];
    return [
      {
        cause: `The configuration of "${name}" is not in effect: ${changes.join('; ')}.`,
        remedy: 'Run "ferrybox migrate" to apply it, or correct the configuration.',
      },
    ];
  });
};

const PATH_SEARCH_MS = 20_000;

export const checkPaths: Check = async ({ on, config }) => {
  const problems: Problem[] = [];
  const giveUpAt = performance.now() + PATH_SEARCH_MS;
  for (const destination of config.destinations) {
    const found = await findUnknownPaths(on, destination, {
      timeoutMs: giveUpAt - performance.now(),
      matches: false,
    });
    for (const problem of found ?? []) {
      problems.push({
        cause: `In "${destination.name}", ${problem}`,
        remedy:
          'Correct the path. If only future events will have it, add their contract to the destination\'s option "contracts".',
      });
    }
  }
  return problems;
};

export const checkRelays: Check = async ({ on }) => {
  const unserved = await on.rows(
    db
      .selectFrom('status')
      .select(['destination', numberOf('owed'), listOf('estimated').as('estimated')])
      .where('state', '=', 'unserved')
      .orderBy('destination'),
  );
  return unserved.map(({ destination, owed, estimated }) => ({
    cause: `No relay serves "${destination}". Deliveries owed: ${estimated.includes('owed') ? 'about ' : ''}${figure(owed)}.`,
    remedy: `Start a relay that has it in its configuration, or run "ferrybox destinations remove ${destination}".`,
  }));
};

export const checkRenames: Check = async ({ on }) => {
  const leaving = (await readDestinations(on)).filter((one) => one.leaving);
  return leaving.map(({ name, successor }) => ({
    cause: `"${name}" is being ${successor ? `renamed to "${successor}"` : 'removed'}. Until that ends it gets no events, and nothing is pruned.`,
    remedy: `If the command is no longer running, run it again: "ferrybox destinations ${successor ? `rename ${name} ${successor}` : `remove ${name}`}".`,
  }));
};
