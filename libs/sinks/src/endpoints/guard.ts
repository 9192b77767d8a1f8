import { Resolver } from 'node:dns/promises';
import { isIP, type LookupFunction } from 'node:net';
import ipaddr from 'ipaddr.js';
import type { EndpointsSettings, Resolve } from './options.js';

type Range = ReturnType<typeof ipaddr.parseCIDR>;
type Rules = Pick<EndpointsSettings, 'allowPrivateAddresses' | 'allowedRanges' | 'resolve'>;

/** The library calls an IPv6 address that is not assigned yet, or wraps an IPv4 one as `::a.b.c.d`, unicast. */
const GLOBAL_V6 = ipaddr.parseCIDR('2000::/3');

let resolver: Resolver | undefined;

/** Not `dns.lookup()`: that runs on a few threads, which one tenant's slow name server could fill. */
const askDns: Resolve = async (hostname) => {
  resolver ??= new Resolver({ timeout: 1000, tries: 2 });
  const [v4, v6] = await Promise.allSettled([
    resolver.resolve4(hostname),
    resolver.resolve6(hostname),
  ]);
  if (v4.status === 'rejected' && v6.status === 'rejected') throw v4.reason;
  return [v4, v6].flatMap((one) => (one.status === 'fulfilled' ? one.value : []));
};

/** Keeps a stranger's URL from reaching the network that the relay runs in. */
export class Guard {
  readonly #allowed: readonly Range[];

  constructor(private readonly rules: Rules) {
    this.#allowed = rules.allowedRanges.map((range) => ipaddr.parseCIDR(range));
  }

  /** What can be told from the URL alone. A name is judged by `lookup`, for each connection. */
  problemOf({ protocol, hostname, username, password }: URL): string | undefined {
    const open = this.rules.allowPrivateAddresses;
    if (protocol !== 'https:' && !(open && protocol === 'http:'))
      return `must start with https://${open ? ' or http://' : ''}`;
    if (username || password)
      return 'must not hold a user name or password. Send them in an "authorization" header';
    // The parser has turned every other spelling of an address into the usual one.
    const host = hostname.replace(/^\[|\]$/g, '');
    const allowed = isIP(host) ? this.allows(host) : open || !/(^|\.)localhost\.?$/.test(host);
    return allowed ? undefined : 'must be a public address, and this one is private or reserved';
  }

  allows(text: string): boolean {
    if (isIP(text) === 0) return false;
    if (this.rules.allowPrivateAddresses) return true;
    const address = ipaddr.parse(text);
    const within = (range: Range): boolean =>
      range[0].kind() === address.kind() && address.match(range);
    if (this.#allowed.some(within)) return true;
    return address.range() === 'unicast' && (address.kind() === 'ipv4' || within(GLOBAL_V6));
  }

  /** For a socket, which connects to what this gives it. So a name cannot change between the check and its use. */
  get lookup(): LookupFunction | undefined {
    if (this.rules.allowPrivateAddresses && !this.rules.resolve) return undefined;
    return (hostname, { all }, callback) => {
      this.#addressesOf(hostname).then(
        (addresses) => {
          const found = addresses.map((address) => ({ address, family: isIP(address) }));
          if (all) callback(null, found);
          else callback(null, addresses[0] as string, found[0]?.family);
        },
        (error: unknown) => callback(error as Error, ''),
      );
    };
  }

  /** The tenant reads the error, and must not learn from it which names exist inside the network. */
  async #addressesOf(hostname: string): Promise<string[]> {
    const { resolve = askDns } = this.rules;
    const found = await Promise.resolve(hostname)
      .then(resolve)
      .catch(() => []);
    const allowed = found.filter((address) => this.allows(address));
    if (allowed.length > 0) return allowed;
    throw new Error('its name has no public address');
  }
}
