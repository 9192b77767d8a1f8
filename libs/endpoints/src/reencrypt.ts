import type { Config } from '#core/config';
import { Keyring } from '#sinks/endpoints';
import type { Session } from '#store';
import { readSealed, storeResealed } from '#store/endpoints';
import { endpointsDestination } from './destination.js';

/** The result of `Admin.reencryptEndpoints()`. */
export interface ReencryptReport {
  readonly dryRun: boolean;
  readonly endpoints: number;
  /** How many had a value under another key than the first. */
  readonly reencrypted: number;
}

/** Puts all of a destination's endpoints under its first key, so that the others can be dropped. */
export async function reencrypt(
  outbox: Session,
  config: Config,
  name: string,
  dryRun: boolean,
): Promise<ReencryptReport> {
  const { settings, path } = endpointsDestination(config, name);
  const keyring = new Keyring(settings.encryptionKey, [...path, 'encryptionKey']);
  const report = { dryRun, endpoints: 0, reencrypted: 0 };
  for (let after: string | undefined; ;) {
    const some = await readSealed(outbox, name, after);
    if (some.length === 0) return report;
    for (const endpoint of some) {
      const resealed = keyring.reseal(endpoint);
      // Its tenant has just changed it, so it is read again.
      if (resealed && !dryRun && !(await storeResealed(outbox, resealed))) break;
      report.endpoints++;
      if (resealed) report.reencrypted++;
      after = endpoint.id;
    }
  }
}
