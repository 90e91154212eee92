"""The keys that every sweep has, and reading them from YAML."""
