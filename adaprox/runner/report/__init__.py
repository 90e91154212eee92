"""What a run shows and writes. Names that come from users stay plain text in all of it."""
