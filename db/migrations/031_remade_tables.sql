-- For a store whose mark cannot show that its table was restored alone: the store's id, and when that table was made.
alter table @schema@.stores add made text;
