"""Web endpoints: their decorators, and the servers that a container runs for them."""
