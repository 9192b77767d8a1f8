import { isIP, SocketAddress } from 'node:net';
import { type Convert, misfit, sizeOf, type Typed } from './type.js';

const ESCAPES: Readonly<Record<string, string>> = { n: '\n', r: '\r', 0: '\0' };
const UUID = /^([\da-f]{8})-?([\da-f]{4})-?([\da-f]{4})-?([\da-f]{4})-?([\da-f]{12})$/;
// Of all characters in all character sets, this alone becomes another one without an error.
const LOST_IN_CP932 = '\u6661';

export function textConverter(column: Typed): Convert {
  const isPadded = column.type.startsWith('char(');
  const isCp932 = column.collation?.startsWith('cp932');
  return (text) => {
    if (isPadded && text.endsWith(' '))
      throw misfit(column, text, 'would drop the spaces at the end of');
    if (isCp932 && text.includes(LOST_IN_CP932))
      throw misfit(column, text, 'would change a character of');
    return text;
  };
}

export function bytesConverter(column: Typed): Convert {
  if (!column.type.startsWith('binary(')) return (text) => text;
  const size = sizeOf(column);
  return (text) => {
    if (Buffer.byteLength(text) < size) throw misfit(column, text, 'would add zero bytes to');
    return text;
  };
}

export function enumConverter(column: Typed): Convert {
  const placeOf = memberFinder(column);
  return (text) => {
    placeOf(text);
    return text;
  };
}

/** In the order of the type, as the server gives them. */
export function setConverter(column: Typed): Convert {
  const placeOf = memberFinder(column);
  return (text) => {
    if (text === '') return text;
    const chosen = text.split(',').map((member) => ({ member, place: placeOf(member) }));
    if (new Set(chosen.map(({ member }) => member)).size < chosen.length)
      throw misfit(column, text, 'would drop the repeats in');
    return chosen
      .sort((one, other) => one.place - other.place)
      .map(({ member }) => member)
      .join();
  };
}

/** The server would match a member by collation, and take a number for the position of one. */
function memberFinder(column: Typed): (text: string) => number {
  const members = [...column.type.matchAll(/'((?:[^']|'')*)'/g)].map(([, member = '']) =>
    member.replace(/''|\\(.)/g, (_, char: string | undefined = "'") => ESCAPES[char] ?? char),
  );
  // The catalog shows "?" for an emoji. The server can find those, unless its collation takes all for one.
  const tellsEmoji = /_bin$|_0900_|_520_|_uca1400_/.test(column.collation ?? '');
  return (text) => {
    const place = members.indexOf(tellsEmoji ? text.replace(/[^\0-\uffff]/gu, '?') : text);
    if (place < 0) throw misfit(column, text, 'does not have the value');
    return place;
  };
}

export function uuidConverter(column: Typed): Convert {
  return (text) => {
    const groups = UUID.exec(text.toLowerCase());
    if (!groups) throw misfit(column, text, 'cannot take');
    return groups.slice(1).join('-');
  };
}

export function addressConverter(column: Typed): Convert {
  const version = column.type === 'inet4' ? 4 : 6;
  return (address) => {
    if (isIP(address) !== version || address.includes('%'))
      throw misfit(column, address, 'cannot take');
    return new SocketAddress({ address, family: `ipv${version}` }).address;
  };
}
