import { createHash } from 'node:crypto';

/** The version 5 UUID of `name` in the namespace `id`: always the same for the same two. */
export function derivedId(id: string, name: string): string {
  const bytes = createHash('sha1').update(id.replaceAll('-', ''), 'hex').update(name).digest();
  bytes.writeUInt8((bytes.readUInt8(6) & 0x0f) | 0x50, 6);
  bytes.writeUInt8((bytes.readUInt8(8) & 0x3f) | 0x80, 8);
  return bytes.toString('hex', 0, 16).replace(/(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
}
