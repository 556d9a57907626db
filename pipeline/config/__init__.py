"""From Hydra's config to checked specs."""
