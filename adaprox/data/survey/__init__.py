"""What one scan of streamed files learns, a block at a time."""
