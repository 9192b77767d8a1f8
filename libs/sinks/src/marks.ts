import type { MarkClaim, StoreMark } from '#core/sink';

/** Whether a claim gives the store a new name, which is the first word of a token. */
export function renames({ replaces, token }: MarkClaim): boolean {
  return replaces?.split(' ')[0] !== token.split(' ')[0];
}

/** Damage that came after the mark was read must still show, unless the store is being given a new name. */
export function mayClaim(mark: StoreMark | null, claim: MarkClaim): boolean {
  return (mark?.token ?? null) === claim.replaces && (!mark?.damaged || renames(claim));
}
