"""What every route shares: access keys, load shedding, bodies, error replies and the schema."""
