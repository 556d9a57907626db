"""The store's folder, the provenance of results, and the handling of secrets in server addresses."""
