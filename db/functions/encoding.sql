-- Ferrybox reads in UTF-8. A database in another encoding can hold text that has no such form, as
-- SQL_ASCII takes any byte, and one such value makes PostgreSQL fail the whole statement.

create function @schema@.converts_to_utf8(p_text text) returns boolean
language plpgsql stable as $$
begin
  perform convert_to(p_text, 'UTF8');
  return true;
exception when character_not_in_repertoire or untranslatable_character then
  return false;
end
$$;

-- For showing to an operator, never for sending: such a text gets a ? for all that is not ASCII.
create function @schema@.legible(p_text text) returns text
language sql stable
return case when getdatabaseencoding() = 'UTF8' or @schema@.converts_to_utf8(p_text) then p_text
  else regexp_replace(p_text collate "C", '[^[:ascii:]]', '?', 'g') end;
