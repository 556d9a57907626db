"""The store's folder, and what identifies the work in it."""
