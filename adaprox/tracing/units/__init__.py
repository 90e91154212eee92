"""Which axes of a traced model are tied, and the same model with those axes shorter."""
