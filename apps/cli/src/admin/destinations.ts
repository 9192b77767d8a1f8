import type { RetireReport } from 'ferrybox/admin';
import type { Cli } from '../command.js';
import type { ChangeFlags } from '../flags.js';
import { confirmed } from './run.js';
import { NO_DESTINATIONS } from './status.js';
import { count, number, table } from './terminal.js';

const PAUSES = {
  pause: {
    description: 'stop delivering to a destination. Its events wait until you resume it',
    done: 'Paused',
    already: 'is paused already',
  },
  resume: {
    description: 'start delivering to a paused destination again',
    done: 'Resumed',
    already: 'is not paused',
  },
} as const;

export function addPauses(program: Cli): void {
  for (const name of ['pause', 'resume'] as const) {
    const { description, done, already } = PAUSES[name];
    program
      .add(`${name} <destination>`, description, [`${name} billing`])
      .runs(async ({ admin, output }, _flags, destination: string) => {
        const report = await admin[name]({ destination });
        const what = report.changed ? `${done} "${destination}"` : `"${destination}" ${already}`;
        output(report, [`${what}. It is owed ${count(report.owed, 'event')}.`]);
      });
  }
}

const describe = ({ deliveries, owed }: RetireReport): string =>
  `${count(deliveries, 'delivery')} (${number(owed)} owed)`;

export function addDestinations(program: Cli): void {
  const parent = program
    .command('destinations')
    .description('list, rename or remove destinations')
    .examples('destinations', 'destinations rename mail email', 'destinations remove legacy');

  parent
    .add('list', 'list the registered destinations', ['destinations', 'destinations list --json'])
    .runs(async ({ admin, config, output }) => {
      const destinations = (await admin.status()).map(
        ({ destination, types, keeps, sideEffect, relays }) => ({
          destination,
          types,
          keeps,
          sideEffect,
          relays,
          configured: Object.hasOwn(config.destinations ?? {}, destination),
        }),
      );
      const rows = destinations.map((one) => [
        one.destination,
        one.sideEffect ? 'side effect' : (one.keeps ?? '-'),
        one.relays,
        one.configured ? 'yes' : 'no',
        one.types.join(', '),
      ]);
      output(
        { destinations },
        rows.length > 0
          ? table(['DESTINATION', 'KIND', 'RELAYS', 'CONFIGURED', 'TYPES'], rows)
          : [NO_DESTINATIONS],
      );
    });

  parent
    .add(
      'rename <destination> <new-name>',
      'rename a destination and keep its progress. Deploy the new name afterwards',
      ['destinations rename mail email'],
    )
    .changes()
    .runs(
      async ({ admin, options, output }, flags: ChangeFlags, destination: string, to: string) => {
        const question = async (): Promise<string> =>
          `This moves ${describe(await admin.renameDestination({ destination, to, dryRun: true }))} to "${to}". Nothing is delivered there until a relay has the new name.`;
        if (!(await confirmed(flags, question))) return;
        const report = await admin.renameDestination(
          { destination, to, dryRun: flags.dryRun },
          options,
        );
        output(report, [
          report.dryRun
            ? `Would move ${describe(report)} to "${to}".`
            : `Renamed "${destination}" to "${to}", with ${describe(report)}. Now deploy the new name.`,
        ]);
      },
    );

  parent
    .add(
      'remove <destination>',
      'delete a destination and its deliveries, even unsent ones. Take it out of the configuration first',
      ['destinations remove legacy --dry-run'],
    )
    .changes()
    .runs(async ({ admin, options, output }, flags: ChangeFlags, destination: string) => {
      const question = async (): Promise<string> =>
        `This deletes "${destination}" and its ${describe(await admin.removeDestination({ destination, dryRun: true }))}.`;
      if (!(await confirmed(flags, question))) return;
      const report = await admin.removeDestination({ destination, dryRun: flags.dryRun }, options);
      output(report, [
        `${report.dryRun ? 'Would remove' : 'Removed'} "${destination}" and its ${describe(report)}.`,
      ]);
    });
}
