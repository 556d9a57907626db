"""From raw rows to what an engine trains on."""
