import { Inject, type Provider, Scope } from '@nestjs/common';
import { type DiscoveryService, REQUEST } from '@nestjs/core';
import { invalidRequest } from '#core';
import { invalidConfig, parseConfig, PerOutbox, withDestinations } from '#core/config';
import { Outbox } from '#core/writer';
import { Live } from '#live';
import type { FerryboxOptions } from '#relay';
import { WRITERS } from './tokens.js';

/** What a process that writes has for one outbox. */
export interface Writer {
  readonly outbox: Outbox;
  readonly live: Live;
}

export type Writers = PerOutbox<Writer, FerryboxOptions>;

/** The options of `FerryboxModule` that choose among several outboxes. */
export interface OutboxChoice {
  /** The outboxes that `@InjectOutbox()` can name. `forRoot()` finds them in `outboxes` by itself. */
  names?: readonly string[];
  /** Makes `Outbox` the outbox of each request. It is asked at each call, so the guards have run by then. */
  outboxOf?(request: unknown): string | undefined | Promise<string | undefined>;
}

const REMEDY = "Use @InjectOutbox('name') or Outboxes, or give FerryboxModule the option outboxOf";

const tokenOf = (name: string): string => `ferrybox outbox ${name}`;

/** Injects the `Outbox` of one of `outboxes`. */
export function InjectOutbox(name: string): PropertyDecorator & ParameterDecorator {
  return Inject(tokenOf(name));
}

export function openWriters(options: FerryboxOptions): Writers {
  return new PerOutbox(
    options,
    (given) => {
      // An outbox may change destinations that only the relay's options have.
      const own = given.outboxes ? withDestinations(given) : given;
      return { outbox: new Outbox({ schema: parseConfig(own).schema }), live: new Live(own) };
    },
    ({ live }) => live.close(),
  );
}

/** The one that the options leave no doubt about, if there is one. */
export function onlyWriter(writers: Writers, { outbox }: FerryboxOptions): Writer | undefined {
  return writers.names && outbox === undefined ? undefined : writers.get(outbox);
}

/** Finds its outbox at each call. */
export function chosenOutbox(choose: () => Outbox | Promise<Outbox>): Outbox {
  const outbox = new Outbox();
  for (const method of ['append', 'cancel'] as const) {
    Reflect.set(outbox, method, async (...given: unknown[]): Promise<unknown> => {
      const chosen = await choose();
      return (chosen[method] as (...all: unknown[]) => Promise<unknown>).apply(chosen, given);
    });
  }
  return outbox;
}

export function refuseToChoose(): never {
  throw invalidConfig(`there are several outboxes, and none is the default. ${REMEDY}`);
}

/** Stops the start, where a provider would otherwise fail only at its first call of what it injects. */
export function refuseDefault(
  discovery: DiscoveryService,
  token: { name: string },
  remedy = REMEDY,
): void {
  for (const { metatype, inject, name } of [
    ...discovery.getProviders(),
    ...discovery.getControllers(),
  ]) {
    if (!metatype) continue;
    const tokens: unknown[] = [...(inject ?? listed('design:paramtypes', metatype))];
    for (const { index, param } of listed<{ index: number; param: unknown }>(
      'self:paramtypes',
      metatype,
    ))
      tokens[index] = param;
    if (tokens.includes(token))
      throw invalidConfig(
        `${String(name)} injects ${token.name}, but with "outboxes" none is the default. ${remedy}`,
      );
  }
}

const listed = <Item = unknown>(key: string, target: object): Item[] =>
  (Reflect.getMetadata(key, target) as Item[] | undefined) ?? [];

/** The providers that `OutboxChoice` calls for. They replace the module's own. */
export function chosenProviders(
  choice: OutboxChoice,
): (Provider & { provide: string | typeof Outbox })[] {
  const named = (choice.names ?? []).map((name) => ({
    provide: tokenOf(name),
    inject: [WRITERS],
    useFactory: (writers: Writers) => writers.get(name).outbox,
  }));
  if (!choice.outboxOf) return named;
  const ofRequest = (writers: Writers, request: unknown): Outbox =>
    chosenOutbox(async () => {
      const name = request === undefined ? undefined : await choice.outboxOf?.(request);
      // Neither error lists the outboxes, as it may reach a tenant.
      if (name === undefined)
        throw invalidRequest(
          'outboxOf named no outbox. Outside a request, use Outboxes.get(name).',
        );
      if (!writers.names?.includes(name))
        throw invalidRequest(
          'outboxOf named an outbox that this process does not have. Add it with Outboxes.add().',
        );
      return writers.get(name).outbox;
    });
  return [
    ...named,
    { provide: Outbox, scope: Scope.REQUEST, inject: [WRITERS, REQUEST], useFactory: ofRequest },
  ];
}
