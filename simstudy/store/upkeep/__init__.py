"""Looking after a store between runs: finding damage, mending it and dropping former rows."""
