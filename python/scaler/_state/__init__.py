"""What outlives a client, from this side: spawned calls, queues and dicts. `crates/state` keeps them."""
