"""Training in a set under AdamW and Muon, beside what is usual."""
