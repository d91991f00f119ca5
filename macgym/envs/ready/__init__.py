"""The `macgym-ready` environments: features, action and reward scaled for default settings."""
