"""How a pool is doing, for a person on call: what clients get, what is wrong, and what has happened. No I/O."""
