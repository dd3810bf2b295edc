"""Everything kept in Redis: one module per kind of record."""
