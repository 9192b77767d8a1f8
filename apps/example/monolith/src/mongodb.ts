import { type Filter, MongoClient, ObjectId, type WithId } from 'mongodb';
import { type Customer, type Customers, firstCustomers } from './customers.js';

interface Stored {
  full_name?: string;
  e_mail?: string;
  password_hash: string;
  ferryboxHandedOver?: boolean;
}

const shown = (found: WithId<Stored> | null): Customer | undefined =>
  found
    ? { id: found._id.toHexString(), name: found.full_name ?? '', email: found.e_mail ?? '' }
    : undefined;

export async function open(url: string, count: number): Promise<Customers> {
  const db = new MongoClient(url, { ignoreUndefined: true }).db();
  const customers = await db.createCollection<Stored>('customers');
  const find = async (id: string): Promise<Customer | undefined> =>
    shown(await customers.findOne({ _id: new ObjectId(id) }));

  // MongoDB has no triggers, so this check is the one change that the monolith needs.
  async function guarded(
    id: string,
    write: (filter: Filter<Stored>) => Promise<WithId<Stored> | null>,
  ): Promise<Customer | undefined> {
    const written = await write({ _id: new ObjectId(id), ferryboxHandedOver: { $ne: true } });
    if (!written && (await find(id))) throw new Error(`Customer ${id} has been handed over.`);
    return shown(written);
  }

  if (count > 0 && !(await customers.findOne())) {
    await customers.insertMany(
      firstCustomers(count).map(([number, name, email]) => ({
        _id: new ObjectId(String(number).padStart(24, '0')),
        full_name: name,
        e_mail: email,
        password_hash: 'unset',
      })),
    );
  }

  return {
    find,
    async create({ name, email }) {
      const { insertedId } = await customers.insertOne({
        full_name: name,
        e_mail: email,
        password_hash: 'unset',
      });
      return find(insertedId.toHexString());
    },
    change: (id, { name, email }) =>
      guarded(id, (filter) =>
        customers.findOneAndUpdate(
          filter,
          { $set: { full_name: name, e_mail: email } },
          { returnDocument: 'after' },
        ),
      ),
    remove: (id) => guarded(id, (filter) => customers.findOneAndDelete(filter)),
  };
}
