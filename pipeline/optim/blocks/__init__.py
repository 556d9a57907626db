"""The compiled engine for the block net. It never imports torch."""
