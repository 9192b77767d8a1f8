export interface Customer {
  readonly id: number | string;
  readonly name: string;
  readonly email: string;
}

export type Fields = Partial<Omit<Customer, 'id'>>;

/** Each gives the customer, or nothing if there is none. */
export interface Customers {
  find(id: string): Promise<Customer | undefined>;
  create(fields: Fields): Promise<Customer | undefined>;
  change(id: string, fields: Fields): Promise<Customer | undefined>;
  remove(id: string): Promise<Customer | undefined>;
}

/** The number, name and address of each customer that an empty database is filled with. */
export const firstCustomers = (count: number): [number, string, string][] =>
  Array.from({ length: count }, (_, at) => [
    at + 1,
    `Customer ${at + 1}`,
    `customer${at + 1}@example.com`,
  ]);
