/** The most endpoints that one relay works on at once. It bounds memory and sockets. */
const SEATS = 500;
const FEWEST = 4;

/** Shares a relay's seats among its destinations that have endpoints, in all of its outboxes. */
export class Hall {
  readonly #taken = new Map<object, number>();
  #total = 0;

  note(user: object, taken: number): void {
    this.#total += taken - (this.#taken.get(user) ?? 0);
    if (taken > 0) this.#taken.set(user, taken);
    else this.#taken.delete(user);
  }

  /** What the others leave, or an equal share if that is more. Those above their share fall to it as their turns end. */
  seatsFor(user: object): number {
    const left = SEATS - this.#total + (this.#taken.get(user) ?? 0);
    const users = this.#taken.size + Number(!this.#taken.has(user));
    return Math.max(left, Math.floor(SEATS / users), FEWEST);
  }
}
