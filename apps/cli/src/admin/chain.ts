import type { ChainLink } from 'ferrybox/admin';
import type { Cli } from '../command.js';
import type { CommonFlags } from '../flags.js';
import { nameOf } from './deliveries.js';
import { print, remark, time } from './terminal.js';

export function addChain(program: Cli): void {
  program
    .add('chain <event>', 'show the causes and effects of an event, given its seq or id', [
      'chain 1234',
      'chain 019c1348-6c00-7b1e-8f3a-2d9c4e7a1b55 --json',
    ])
    .runs(async ({ admin }, { json }: CommonFlags, event: string) => {
      const chain = await admin.chain(event);
      if (json) {
        print(JSON.stringify(chain));
        return;
      }
      const { links, outside, complete } = chain;
      if (outside !== null) print(`Caused by ${outside}, which is not in this outbox.`);
      print(...links.map((link) => describe(link, links[0]?.depth ?? 0)));
      if (links.length === 1 && outside === null)
        remark('This event has no recorded cause, and no other event names it as its causationId.');
      if (!complete) remark('The chain is longer. Ask for one of these events to see more of it.');
    });
}

function describe(link: ChainLink, top: number): string {
  const open = link.deliveries.filter(({ state }) => state !== 'delivered');
  const facts = [
    link.type,
    nameOf(link),
    time(link.occurredAt),
    ...open.map(({ destination, state }) => `${destination}: ${state}`),
  ];
  return `${link.depth === 0 ? '>' : ' '} ${'  '.repeat(link.depth - top)}${facts.join('  ')}`;
}
