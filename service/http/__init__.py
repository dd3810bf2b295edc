"""What every route shares: authorisation, load shedding, bodies, error replies and the OpenAPI schema."""
