"""What a deposit is: its name, envelope, CSV definitions and findings."""
