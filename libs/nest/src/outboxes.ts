import type { Provider } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { invalidConfig, type OutboxEntry } from '#core/config';
import type { Outbox } from '#core/writer';
import type { Live } from '#live';
import type { Writer, Writers } from './writers.js';

/** A module that has something for each outbox. */
interface Member {
  /** Undefined if it does not have the option `outboxes`. */
  readonly names: readonly string[] | undefined;
  add(name: string, outbox: OutboxEntry): Promise<unknown>;
  remove(name: string): Promise<unknown>;
}

/** The outboxes of an application that has the option `outboxes`. A change reaches all of its Ferrybox modules. */
export class Outboxes {
  readonly #members: Member[] = [];
  #writers: Writers | undefined;
  #relay: Member | undefined;

  get names(): readonly string[] {
    return this.#writers?.names ?? this.#relay?.names ?? [];
  }

  /** Returns the `Outbox` with this name. Append to it with a transaction in that outbox's database. */
  get(name: string): Outbox {
    return this.#writer(name).outbox;
  }

  /** Returns the `Live` that listens to this outbox's events. */
  live(name: string): Live {
    return this.#writer(name).live;
  }

  /**
   * Adds an outbox in this process. If a relay runs here and refuses the outbox, the call rejects and
   * adds nothing.
   */
  async add(name: string, outbox: OutboxEntry): Promise<void> {
    const isNew = !this.names.includes(name);
    try {
      for (const member of this.#all) await member.add(name, outbox);
    } catch (error) {
      if (isNew) await this.remove(name);
      throw error;
    }
  }

  /** Removes an outbox from this process, and changes nothing in its database. */
  async remove(name: string): Promise<void> {
    // The writers go last, as a handler that is finishing may still append.
    for (const member of this.#all) await member.remove(name);
  }

  /** @internal */
  join(member: Member): void {
    this.#members.push(member);
  }

  /** @internal */
  joinAsRelay(relay: Member): void {
    this.#relay = relay;
  }

  /** @internal A module that is imported twice makes its writers once. */
  writersFor(open: () => Writers): Writers {
    return (this.#writers ??= open());
  }

  get #all(): Member[] {
    const all = [this.#relay, ...this.#members, this.#writers].flatMap((one) =>
      one?.names ? one : [],
    );
    if (all.length > 0) return all;
    throw invalidConfig(
      'no Ferrybox module has the option "outboxes". Set it. If you have no outbox yet, use {}',
    );
  }

  #writer(name: string): Writer {
    if (this.#writers) return this.#writers.get(name);
    throw invalidConfig('nothing in this application writes. Import FerryboxModule');
  }
}

const ofApplication = new WeakMap<ModulesContainer, Outboxes>();

/** Gives each of an application's modules the same one. */
export const outboxesProvider: Provider = {
  provide: Outboxes,
  inject: [ModulesContainer],
  useFactory(modules: ModulesContainer): Outboxes {
    const outboxes = ofApplication.get(modules) ?? new Outboxes();
    ofApplication.set(modules, outboxes);
    return outboxes;
  },
};
