// These only ask the guard about text. Nothing here opens a socket.
import { Guard } from './guard.js';

const guardWith = (rules = {}) =>
  new Guard({ allowPrivateAddresses: false, allowedRanges: [], ...rules });

test.each(
  `0.0.0.0 10.1.2.3 100.64.0.1 127.0.0.1 127.9.9.9 169.254.0.1 172.31.0.1 192.0.0.1 192.168.1.1 198.18.0.1
   224.0.0.1 255.255.255.255 :: ::1 ::7f00:1 ::ffff:127.0.0.1 ::ffff:0:a00:1 64:ff9b::a00:1 2002:7f00:1:: 2001::1
   fc00::1 fd12::1 fe80::1 fec0::1 ff02::1 4000::1 2130706433 nonsense`.split(/\s+/),
)('%s is not public', (address) => expect(guardWith().allows(address)).toBe(false));

test('an ordinary address is public, and a listed range is allowed by itself', () => {
  const guard = guardWith({ allowedRanges: ['10.8.0.0/16', 'fd12::/16'] });
  const asked = ['172.32.0.1', '2a00::1', '10.8.3.4', 'fd12::1', '10.9.0.1', '::ffff:10.8.3.4'];
  expect(asked.map((address) => guard.allows(address))).toEqual([
    true,
    true,
    true,
    true,
    false,
    false,
  ]);
});

test.each([
  ['http://example.com', 'must start with https://'],
  ['file:///etc/hosts', 'must start with https://'],
  ['https://user:password@example.com', 'user name or password'],
  ...['127.1', '0x7f000001', '2130706433', '0177.0.0.1', '127.0.0.1.', '①②⑦.0.0.1', '[::1]']
    .concat('[::ffff:127.0.0.1]', 'localhost', 'LOCALHOST.', 'app.localhost')
    .map((host) => [`https://${host}/`, 'must be a public address']),
])('%s is refused', (url, problem) =>
  expect(guardWith().problemOf(new URL(url))).toContain(problem),
);

test('a socket is given only the public addresses of a name, and no error tells a private name from an unknown one', async () => {
  const names = { mixed: ['10.0.0.1', '172.32.0.1', '::1'], inner: ['10.0.0.1'] };
  const { lookup } = guardWith({
    resolve: async (name) => names[name] ?? Promise.reject(new Error('ENOTFOUND')),
  });
  const ask = (name, all) =>
    new Promise((resolve) =>
      lookup(name, { all }, (error, found) => resolve(error?.message ?? found)),
    );
  expect(await ask('mixed', true)).toEqual([{ address: '172.32.0.1', family: 4 }]);
  expect(await ask('mixed', false)).toBe('172.32.0.1');
  expect([await ask('inner', true), await ask('unknown', true)]).toEqual(
    Array(2).fill('its name has no public address'),
  );
});
