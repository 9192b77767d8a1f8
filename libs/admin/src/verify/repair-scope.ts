import { createHash } from 'node:crypto';
import { readPart, Selection } from '#store/operating';
import type { SelectionReport } from '#store/reports';

/** Notes what a verification could mend, and keeps a repair to what an earlier one noted. */
export class RepairScope {
  readonly #found: Selection | undefined;
  readonly #shown: Set<string> | undefined;

  constructor(
    private readonly destination: string,
    { select, selection }: { select: boolean; selection?: readonly string[] },
  ) {
    this.#found = select ? new Selection() : undefined;
    this.#shown =
      selection &&
      new Set(
        selection
          .map(readPart)
          .flatMap((part) => part.seqs.map((seq) => `${part.destination} ${seq}`)),
      );
  }

  hasEvent(seq: string): boolean {
    return this.#has(this.destination, seq);
  }

  /** A row whose events are lost has no seq, so a hash of its key stands for one. */
  hasRow(key: string): boolean {
    const hash = createHash('sha256').update(`${this.destination} ${key}`).digest();
    return this.#has('', String(hash.readUIntBE(0, 5) + 1));
  }

  selected(): Pick<SelectionReport, 'selection'> {
    return this.#found ? { selection: this.#found.finish() } : {};
  }

  #has(destination: string, seq: string): boolean {
    this.#found?.add([destination, seq]);
    return this.#shown?.has(`${destination} ${seq}`) ?? true;
  }
}
