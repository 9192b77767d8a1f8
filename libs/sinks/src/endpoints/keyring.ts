import { createCipheriv, createDecipheriv, hkdfSync, randomBytes } from 'node:crypto';
import { FerryboxError, formatPath, type Path } from '#core';
import { resolveSetting } from '#core/config';
import type { Sealed } from '#core/sink';
import { ENCRYPTION_KEY, type EndpointsSettings } from './options.js';

const CIPHER = 'aes-256-gcm';
const NONCE_BYTES = 12;
const TAG_BYTES = 16;

type Owner = Pick<Sealed, 'id' | 'tenant'>;
type Field = 'url' | 'headers' | 'secret';

const derive = (text: string, purpose: string, bytes: number): Buffer =>
  Buffer.from(hkdfSync('sha256', text, 'ferrybox endpoints', purpose, bytes));

/** So that a value which is copied to another row or column cannot be read there. */
const bindingOf = ({ id, tenant }: Owner, field: Field): Buffer =>
  Buffer.from(JSON.stringify([id, tenant, field]));

/** Encrypts an endpoint's values. Each begins with the name of its key, so that keys can be rotated. */
export class Keyring {
  readonly #keys = new Map<string, Buffer>();
  readonly #current: string;

  constructor(
    given: EndpointsSettings['encryptionKey'],
    private readonly path: Path,
  ) {
    for (const one of [given].flat()) {
      const text = resolveSetting(one, ENCRYPTION_KEY, path);
      this.#keys.set(derive(text, 'name', 6).toString('hex'), derive(text, 'key', 32));
    }
    this.#current = [...this.#keys.keys()][0] as string;
  }

  seal(owner: Owner, field: Field, text: string): string {
    const nonce = randomBytes(NONCE_BYTES);
    const cipher = createCipheriv(CIPHER, this.#keys.get(this.#current) as Buffer, nonce);
    cipher.setAAD(bindingOf(owner, field));
    const parts = [nonce, cipher.update(text), cipher.final(), cipher.getAuthTag()];
    return `${this.#current}.${Buffer.concat(parts).toString('base64url')}`;
  }

  open(owner: Owner, field: Field, sealed: string): string {
    const [name = '', encoded = ''] = sealed.split('.');
    const key = this.#keys.get(name);
    if (!key) {
      throw new FerryboxError(
        'invalid_config',
        `The endpoint ${owner.id} was encrypted with a key that is not in ${formatPath(this.path)}. Add that key to the list.`,
      );
    }
    try {
      const bytes = Buffer.from(encoded, 'base64url');
      const nonce = bytes.subarray(0, NONCE_BYTES);
      const decipher = createDecipheriv(CIPHER, key, nonce, { authTagLength: TAG_BYTES });
      decipher.setAAD(bindingOf(owner, field)).setAuthTag(bytes.subarray(-TAG_BYTES));
      const text = decipher.update(bytes.subarray(NONCE_BYTES, -TAG_BYTES));
      return Buffer.concat([text, decipher.final()]).toString();
    } catch {
      throw new FerryboxError(
        'invalid_config',
        `The ${field} of the endpoint ${owner.id} cannot be decrypted, because its row was changed by hand. Undo that, or remove the endpoint.`,
      );
    }
  }

  /** The same values under the first key, or nothing if they all are already. */
  reseal<Row extends Sealed>(row: Row): Row | undefined {
    const { url, headers, secret, formerSecrets } = row;
    const values = [url, headers, secret, ...formerSecrets.map((one) => one.secret)];
    if (values.every((one) => one.startsWith(this.#current))) return undefined;
    const again = (field: Field, sealed: string): string =>
      this.seal(row, field, this.open(row, field, sealed));
    return {
      ...row,
      url: again('url', url),
      headers: again('headers', headers),
      secret: again('secret', secret),
      formerSecrets: formerSecrets.map((one) => ({ ...one, secret: again('secret', one.secret) })),
    };
  }
}
