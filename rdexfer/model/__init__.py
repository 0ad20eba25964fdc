"""What a deposit means: its name, envelope, objects, counts, chain and findings. Nothing here does I/O."""
