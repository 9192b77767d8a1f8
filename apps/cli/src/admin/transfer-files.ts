import { randomBytes } from 'node:crypto';
import { lstatSync, rmSync } from 'node:fs';
import { link, open, rename } from 'node:fs/promises';
import { Writable } from 'node:stream';
import { codeOf, describeError, invalidRequest } from '#core';
import { visible } from './terminal.js';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

/** Takes whole lines. On a terminal, what that would obey is escaped, which JSON reads the same. */
export function standardOutput(): Writable {
  // The write that fails is told, as when the reader of a pipe has gone.
  process.stdout.on('error', () => undefined);
  return new Writable({
    decodeStrings: false,
    write(text: string, _encoding, done) {
      const { stdout } = process;
      stdout.write(stdout.isTTY ? text.split('\n').map(visible).join('\n') : text, (cause) =>
        done(
          cause &&
            new Error('The export is incomplete, because standard output accepted no more data', {
              cause,
            }),
        ),
      );
    },
  });
}

/** The file gets its name only once it is whole and on disk. Only its owner may read it. */
export async function writeWhole<T>(
  file: string,
  overwrite: boolean,
  write: (stream: Writable) => Promise<T>,
): Promise<T> {
  checkFree(file, overwrite);
  const partial = `${file}.${randomBytes(4).toString('hex')}.partial`;
  const remove = (): void => rmSync(partial, { force: true });
  const interrupt = (signal: NodeJS.Signals): void => {
    remove();
    process.kill(process.pid, signal);
  };

  const handle = await open(partial, 'wx', 0o600).catch((error: unknown) => {
    throw invalidRequest(`"${file}" cannot be written: ${describeError(error)}. Check --output.`);
  });
  for (const signal of SIGNALS) process.once(signal, interrupt);
  process.once('exit', remove);
  try {
    const result = await write(handle.createWriteStream({ flush: true }));
    await handle.close();
    // A link fails if the name was taken meanwhile. Some file systems have none.
    const linked = await link(partial, file).then(
      () => true,
      () => false,
    );
    if (!linked) {
      checkFree(file, overwrite);
      await rename(partial, file);
    }
    return result;
  } finally {
    for (const signal of SIGNALS) process.off(signal, interrupt);
    process.off('exit', remove);
    remove();
  }
}

function checkFree(file: string, overwrite: boolean): void {
  if (file === '') throw invalidRequest('--output is empty. Name a file, or leave it out.');
  const found = lstatSync(file, { throwIfNoEntry: false });
  if (found && !found.isFile()) {
    throw invalidRequest(
      `"${file}" is not a regular file. Name a regular file with --output, or leave out --output to write to standard output.`,
    );
  }
  if (found && !overwrite) {
    throw invalidRequest(`"${file}" exists. Choose another name, or add --overwrite.`);
  }
}

export interface OpenInput {
  /** From its beginning, if it is rereadable. */
  readonly read: () => AsyncIterable<Buffer>;
  readonly rereadable: boolean;
}

/** Opens it once, so that the file which was checked is the one that is loaded. */
export async function openInput(
  file: string,
  use: (input: OpenInput) => Promise<void>,
): Promise<void> {
  if (file === '-') return use({ read: () => process.stdin, rereadable: false });
  const handle = await open(file).catch((error: unknown) => {
    const why = codeOf(error) === 'ENOENT' ? 'there is no such file' : describeError(error);
    throw invalidRequest(`"${file}" cannot be read: ${why}. Check its name and permissions.`);
  });
  try {
    const stats = await handle.stat();
    if (stats.isDirectory()) throw invalidRequest(`"${file}" is a folder. Name a file.`);
    const rereadable = stats.isFile();
    const start = rereadable ? 0 : undefined;
    await use({ read: () => handle.createReadStream({ start, autoClose: false }), rereadable });
  } finally {
    await handle.close();
  }
}
