"""The config and the task of `adaprox run quickstart`."""
