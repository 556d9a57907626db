"""The path from Hydra's config to specs: frozen dataclasses whose values have been checked."""
