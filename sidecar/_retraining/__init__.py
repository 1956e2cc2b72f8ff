"""Training and clustering, run in another process so that scoring never waits for them."""
