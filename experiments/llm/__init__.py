"""`adaprox quantize` beside llama.cpp, auto-round and llm-compressor."""
