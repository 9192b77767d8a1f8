import type { EndpointsRequest, EndpointStatus } from 'ferrybox/admin';
import type { Cli } from '../command.js';
import { type ChangeFlags, wholeNumber } from '../flags.js';
import { type Cell, count, number, table, time } from './terminal.js';

const HEAD = ['ENDPOINT', 'TENANT', 'ADDRESS', 'STATE', 'OWED', 'SINCE', 'LAST ERROR'];

function rowOf(one: EndpointStatus): Cell[] {
  const since = one.disabledAt ?? one.failingSince;
  return [
    `${one.destination}/${one.id}`,
    one.tenant,
    one.origin,
    one.disabledReason ? `disabled (${one.disabledReason})` : one.state,
    one.owed,
    since ? time(since) : '',
    one.lastError ?? '',
  ];
}

export function addEndpoints(program: Cli): void {
  const parent = program
    .command('endpoints')
    .description("list customers' webhook endpoints, or encrypt them with a new key")
    .examples('endpoints --state failing', 'endpoints reencrypt hooks');

  parent
    .add(
      'list',
      "list customers' webhook endpoints. Other commands accept the first column as --destination",
      ['endpoints --tenant acme', 'endpoints list --state disabled --json'],
    )
    .option('-d, --destination <name>', 'only the endpoints of this destination')
    .option('--tenant <tenant>', 'only the endpoints of this tenant')
    .option('--state <state>', 'only the endpoints in this state: active, failing or disabled')
    .option('--limit <count>', 'how many to show, up to 200', wholeNumber, 50)
    .option('--after <id>', 'show the next page: the endpoints after this id')
    .runs(
      async ({ admin, output }, { destination, tenant, state, limit, after }: EndpointsRequest) => {
        const page = await admin.endpoints({ destination, tenant, state, limit, after });
        const more = page.next ? [`There are more. Add --after ${page.next}`] : [];
        const { endpoints } = page;
        output(
          page,
          endpoints.length > 0
            ? [...table(HEAD, endpoints.map(rowOf)), ...more]
            : ['No endpoint matches.'],
        );
      },
    );

  parent
    .add(
      'reencrypt <destination>',
      "encrypt a destination's endpoints with its first encryptionKey, so that you can remove the other keys",
      ['endpoints reencrypt hooks'],
    )
    .option('-n, --dry-run', 'show what would change, and change nothing')
    .runs(async ({ admin, output }, { dryRun, outbox }: ChangeFlags, destination: string) => {
      const report = await admin.reencryptEndpoints({ destination, dryRun });
      const what = `${number(report.reencrypted)} of ${count(report.endpoints, 'endpoint')}`;
      const outcome =
        outbox === undefined
          ? 'All endpoints now need only the first key.'
          : `The endpoints of the outbox "${outbox}" now need only the first key. Do the same for every other outbox before you drop a key.`;
      output(report, [
        report.dryRun ? `Would encrypt ${what} again.` : `Encrypted ${what} again. ${outcome}`,
      ]);
    });
}
