import { chmodSync, cpSync, mkdirSync, realpathSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { freePort } from '../../../apps/example/dev/src/ports.js';
import { membersOf, partsOf } from '../../../libs/core/src/json/parts.js';
import { folderInMemory, serverFolder, startDaemon } from '../../support/daemon.js';
import { findProgram } from '../../support/programs.js';

export const programs = {
  opensearch: findProgram('opensearch', 'opensearch'),
  java: findProgram('java', 'opensearch'),
};

// With these, and with few modules, it starts in 4 s and not 40.
const SOON = [
  '-XX:TieredStopAtLevel=1',
  '-XX:+UseSerialGC',
  '-XX:+UnlockDiagnosticVMOptions',
  '-XX:-BytecodeVerificationRemote',
];
const MODULES = ['transport-netty4', 'reindex', 'lang-painless', 'ingest-common'];
const LOGGING = `appender.console.type=Console
appender.console.name=console
appender.console.layout.type=PatternLayout
appender.console.layout.pattern=%p %m%n
rootLogger.level=warn
rootLogger.appenderRef.console.ref=console`;

/** One node with no security plugin. `fast` leaves the JVM its best compiler and the data on disk, for the benchmark. */
export async function startOpensearch({ fast = false } = {}) {
  const installed = dirname(dirname(realpathSync(programs.opensearch)));
  const home = (fast ? serverFolder : folderInMemory)('opensearch');
  const url = `http://127.0.0.1:${await freePort()}`;
  for (const name of ['config', 'data', 'logs', 'plugins', 'snapshots', 'tmp', '.']) {
    mkdirSync(join(home, name), { recursive: true });
    chmodSync(join(home, name), 0o777);
  }
  for (const name of ['bin', 'lib']) symlinkSync(join(installed, name), join(home, name));
  for (const name of MODULES)
    cpSync(join(installed, 'modules', name), join(home, 'modules', name), { recursive: true });
  writeFileSync(join(home, 'config/log4j2.properties'), LOGGING);
  writeFileSync(
    join(home, 'config/opensearch.yml'),
    JSON.stringify({
      'discovery.type': 'single-node',
      'network.host': '127.0.0.1',
      'http.port': new URL(url).port,
      'http.max_content_length': '10mb',
      'transport.port': await freePort(),
      'path.repo': join(home, 'snapshots'),
      'cluster.routing.allocation.disk.threshold_enabled': false,
    }),
  );

  async function text(method, path, body?) {
    const response = await fetch(`${url}/${path}`, {
      method,
      headers: { 'content-type': 'application/json', connection: 'close' },
      body: typeof body === 'string' ? body : JSON.stringify(body),
    });
    const answer = await response.text();
    if (!response.ok) throw new Error(`${method} ${path}: ${answer}`);
    return answer;
  }
  const ask = async (method, path, body?) => JSON.parse(await text(method, path, body));

  // It refuses to run as root.
  const asUser =
    process.getuid() === 0 ? ['setpriv', '--reuid=65534', '--regid=65534', '--clear-groups'] : [];
  const [command, ...args] = [
    ...asUser,
    programs.java,
    ...(fast ? ['-Xms1g', '-Xmx1g'] : ['-Xms512m', '-Xmx512m', ...SOON]),
    `-javaagent:${installed}/agent/opensearch-agent.jar`,
    ...[`-Djava.io.tmpdir=${home}/tmp`, '-Dlog4j2.disable.jmx=true'],
    ...[`-Dopensearch.path.home=${home}`, `-Dopensearch.path.conf=${home}/config`],
    ...['-Dopensearch.distribution.type=tar', '-cp', `${installed}/lib/*`],
    'org.opensearch.bootstrap.OpenSearch',
  ];
  const daemon = await startDaemon({
    command,
    args,
    home,
    ready: () => ask('GET', '_cluster/health?wait_for_status=yellow&timeout=1s'),
  });

  /** The text of each hit that a search finds, with every digit. */
  async function search(index) {
    const lenient = 'ignore_unavailable=true';
    await ask('POST', `${index}/_refresh?${lenient}`);
    const answer = await text('GET', `${index}/_search?size=10000&${lenient}`);
    return partsOf(membersOf(membersOf(answer).get('hits')).get('hits'));
  }

  let places = 0;
  return {
    url,
    home,
    ask,
    search,
    stop: daemon.stop,
    start: daemon.start,
    remove: daemon.remove,

    /** The sink creates the index. */
    place(mode: 'log' | 'mirror' = 'log') {
      const index = `copies${++places}`;
      return {
        options: { url, index, mode },
        stored: `${index}_${mode}_1`,
        read: async () =>
          (await search(index)).map((hit) => {
            const { _id, _source } = JSON.parse(hit);
            return {
              key: _source.key,
              keyVersion: _source.key_version,
              payloadJson: membersOf(membersOf(hit).get('_source')).get('payload'),
              ...(mode === 'log' && { id: _id, type: _source.type, tombstone: _source.tombstone }),
            };
          }),
        async empty() {
          await ask('POST', `${index}/_refresh`);
          await ask('POST', `${index}/_delete_by_query?refresh`, { query: { match_all: {} } });
        },
      };
    },
  };
}
