import type { DatabaseRule } from '#core/config';

export const MYSQL_URL: DatabaseRule = {
  logsIn: true,
  test: (url) => /^(mysql|mariadb):\/\/[^/]/.test(url) && URL.canParse(url),
  wanted: 'a URL such as mysql://user:password@host:3306/database',
};

/** The options of mysql2 that would change how values travel, or how long a connection may take. */
export const MYSQL_RESERVED = [
  'bigNumberStrings',
  'charset',
  'charsetNumber',
  'connectTimeout',
  'flags',
  'jsonStrings',
  'multipleStatements',
  'namedPlaceholders',
  'nestTables',
  'pipelining',
  'queryFormat',
  'rowsAsArray',
  'supportBigNumbers',
  'typeCast',
  'uri',
];
