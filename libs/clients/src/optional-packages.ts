import { existsSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { codeOf, FerryboxError } from '#core';

/** The optional packages that each sink loads, with the oldest version that works. package.json has the same. */
export const CLIENTS = {
  // An older one cannot tell MariaDB's JSON from text.
  mysql: { mysql2: '3.23.0' },
  mongodb: { mongodb: '6.0.0' },
  opensearch: { '@opensearch-project/opensearch': '3.9.0' },
  meilisearch: { meilisearch: '0.62.0' },
  // An older one does not wait for its handshake.
  redis: { redis: '5.1.0' },
  // RabbitMQ 4.1 and later hang up on an older one, whose frames are too small.
  rabbitmq: { amqplib: '0.10.7' },
  nats: { '@nats-io/transport-node': '3.0.0', '@nats-io/jetstream': '3.0.0' },
  kafka: { '@confluentinc/kafka-javascript': '1.0.0' },
  sqs: { '@aws-sdk/client-sqs': '3.600.0' },
  sns: { '@aws-sdk/client-sns': '3.600.0' },
  bullmq: { bullmq: '5.0.0', redis: '5.1.0' },
} as const;

export type ClientUser = keyof typeof CLIENTS;

/** Throws if a package that is installed is too old. `who` is the subject of the error's sentence. */
export function checkClients(sink: ClientUser, who = `The ${sink} sink`): void {
  for (const [name, oldest] of Object.entries(CLIENTS[sink])) {
    const version = installedVersion(name);
    if (version === undefined || version.localeCompare(oldest, 'en', { numeric: true }) >= 0)
      continue;
    throw new FerryboxError(
      'invalid_config',
      `${who} needs version ${oldest} or later of the package "${name}", and ${version} is installed. Run "npm install ${name}@latest".`,
    );
  }
}

/** Runs what loads a sink's packages, and says what to install if one is missing or too old. */
export async function withClients<T>(
  sink: ClientUser,
  who: string,
  load: () => Promise<T>,
): Promise<T> {
  checkClients(sink, who);
  try {
    return await load();
  } catch (error) {
    const names = Object.keys(CLIENTS[sink]);
    const missing = names.find((name) => isMissing(name, error));
    if (!missing) throw error;
    throw new FerryboxError(
      'invalid_config',
      `${who} needs the package "${missing}", which is not installed. Run "npm install ${names.join(' ')}".`,
    );
  }
}

/** Gives nothing for a package that is missing, or bundled into the application. */
function installedVersion(name: string): string | undefined {
  // A CommonJS bundle has no import.meta.
  const folders = createRequire(import.meta.url || __filename).resolve.paths(name) ?? [];
  // Not by resolve(), because a package need not export its package.json.
  const file = folders.map((folder) => join(folder, name, 'package.json')).find(existsSync);
  return file && (JSON.parse(readFileSync(file, 'utf8')) as { version?: string }).version;
}

function isMissing(name: string, error: unknown): boolean {
  return (
    codeOf(error).endsWith('MODULE_NOT_FOUND') && (error as Error).message.includes(`'${name}'`)
  );
}
