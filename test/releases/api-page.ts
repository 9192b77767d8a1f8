import ts from 'typescript';

const INTRODUCTION = `# API reference

This page lists every name that the package exports, under the path to import it from. For a class, it also lists the public members.
It is generated from the source's types and doc comments. Your editor shows the fields of each type.

For example, \`Admin\` is listed under \`ferrybox/admin\`, so you write \`import { Admin } from 'ferrybox/admin'\`.
The [glossary](glossary.md) explains words such as "owed" and "re-drive".`;

const oneLine = (text) => text.replace(/\s+/g, ' ').trim();
const cell = (text) => text.replaceAll('|', '\\|');

/** The first paragraph of a doc comment. */
function summaryOf(node) {
  const owner = ts.isVariableDeclaration(node) ? node.parent.parent : node;
  const comment = ts.getTextOfJSDocComment((owner as any).jsDoc?.at(-1)?.comment) ?? '';
  return oneLine(comment.split(/\n\s*\n/)[0]);
}

const signatureOf = (node) =>
  oneLine(node.getText().replace(/\/\*\*[^]*?\*\//g, ''))
    .replace(/^(export )?(declare )?(function )?|;$/g, '')
    .replace(/import\("[^"]+"\)\./g, '');

const isPublic = (member) =>
  member.name?.getText() !== 'name' &&
  !(ts.getCombinedModifierFlags(member) & ts.ModifierFlags.NonPublicAccessibilityModifier) &&
  !(member.name && ts.isPrivateIdentifier(member.name));

/** What a module inherits from Nest's `ConfigurableModuleBuilder`, which has no comments of ours. */
const FACTORIES = {
  forRoot: 'Configures the module with fixed options.',
  forRootAsync: 'Configures the module with options from a factory.',
  register: 'Configures the module with fixed options.',
  registerAsync: 'Configures the module with options from a factory.',
};

/** Nest calls these, and a user does not. */
const HOOK = /^(on(Module|Application)|beforeApplication)[A-Z]/;

/**
 * The manual's API page, and the names that lack a summary. `entries` maps each import path to its
 * built declaration file. Nothing is type-checked, which keeps it quick.
 */
export function apiPage(entries: Record<string, string>) {
  const program = ts.createProgram(Object.values(entries), {
    module: ts.ModuleKind.NodeNext,
    types: [],
  });
  const checker = program.getTypeChecker();
  const undocumented = [];
  const described = (name, nodes) => {
    const summary = nodes.map(summaryOf).find(Boolean);
    if (!summary) undocumented.push(name);
    return summary ?? '';
  };

  const membersOf = (owner, node) => {
    const own = node.members.filter((one) => isPublic(one) && !HOOK.test(one.name?.getText()));
    const lines = own.map((member) => {
      const name = member.name?.getText();
      const overloads = [member, ...own.filter((one) => one.name?.getText() === name)];
      const isCall = ts.isMethodDeclaration(member) || ts.isMethodSignature(member);
      const summary = isCall ? described(`${owner}.${name}`, overloads) : summaryOf(member);
      const signature = signatureOf(member).replace(/^constructor/, `new ${owner}`);
      return `- \`${signature}\`${summary && `<br>${summary}`}`;
    });
    const inherited = checker
      .getPropertiesOfType(checker.getTypeOfSymbol(checker.getSymbolAtLocation(node.name)))
      .filter(({ name }) => name in FACTORIES && !own.some((one) => one.name?.getText() === name))
      .map(({ name }) => `- \`static ${name}(options): DynamicModule\`<br>${FACTORIES[name]}`);
    return [...lines, ...inherited];
  };

  const firstPath = new Map();
  // Nest comes last, so that what it only re-exports is described under its own path.
  const homesFirst = Object.entries(entries).sort(
    ([a], [b]) => Number(a === 'ferrybox/nest') - Number(b === 'ferrybox/nest'),
  );
  const sectionOf = (path, file) => {
    const module = checker.getSymbolAtLocation(program.getSourceFile(file));
    const values = [];
    const types = [];
    const exported = checker.getExportsOfModule(module);
    for (const alias of exported.sort((a, b) => a.name.localeCompare(b.name, 'en'))) {
      const { name } = alias;
      const symbol = alias.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(alias) : alias;
      const nodes = symbol.declarations;
      const earlier = firstPath.get(symbol);
      if (!earlier) firstPath.set(symbol, path);
      const summary = earlier ? `The same as in \`${earlier}\`.` : described(name, nodes);
      const holder: any = nodes.find((one) => ts.isClassDeclaration(one));
      const calls = nodes.filter((one) => ts.isFunctionDeclaration(one));
      if (!(symbol.flags & ts.SymbolFlags.Value)) {
        types.push(`| \`${name}\` | ${cell(summary)} |`);
        continue;
      }
      const details = holder
        ? membersOf(name, holder)
        : calls.map((call) => `- \`${signatureOf(call)}\``);
      values.push(`### ${name}`, summary, earlier ? '' : details.join('\n'));
    }
    const table = ['| type | meaning |', '| --- | --- |', ...types].join('\n');
    return [`## ${path}`, ...values, ...(types.length > 0 ? [`### Types in ${path}`, table] : [])];
  };
  const byPath = new Map(homesFirst.map(([path, file]) => [path, sectionOf(path, file)]));
  const sections = Object.keys(entries).flatMap((path) => byPath.get(path));
  const index = Object.keys(entries).map((path) => `[\`${path}\`](#${path.replaceAll('/', '')})`);
  const page = [INTRODUCTION, index.join(' · '), ...sections].filter(Boolean).join('\n\n');
  return { page: `${page}\n`, undocumented };
}
