import type { SentReport } from 'ferrybox/admin';
import { withRawJson } from '#core/json';
import type { Cli } from '../command.js';
import type { CommonFlags } from '../flags.js';
import { listing, print, remark } from './terminal.js';

interface SentFlags extends CommonFlags {
  readonly destination?: string;
}

export function addSent(program: Cli): void {
  program
    .add(
      'sent <seq>',
      'show exactly what was sent for an event, or why it did not go to a destination',
      ['sent 1234', 'sent 1234 --destination warehouse'],
    )
    .option(
      '-d, --destination <name>',
      'show only this destination, with the content that it was sent',
    )
    .runs(async ({ admin }, { json, destination }: SentFlags, seq: string) => {
      const reports = await admin.sent({ seq, destination });
      if (json) {
        print(`[${reports.map(toJson).join(',')}]`);
        return;
      }
      print(
        ...listing(
          reports.map((one) => [one.destination, one.state ?? 'not sent', one.reason ?? '']),
        ),
      );
      for (const { sent, content, note } of reports) {
        if (content) {
          print('', `It ${sent ? 'was' : 'will be'} sent as version ${content.schemaVersion}:`);
          print(
            ...listing([
              ['payload', content.payloadJson],
              ['metadata', content.metadataJson],
            ]),
          );
        }
        if (note) remark('', note);
      }
    });
}

/** With the payload as JSON, and its digits as they are. */
function toJson({ content, ...rest }: SentReport): string {
  if (!content) return JSON.stringify({ ...rest, content });
  const { payloadJson: payload, metadataJson: metadata, ...fields } = content;
  return withRawJson(rest, { content: withRawJson(fields, { payload, metadata }) });
}
