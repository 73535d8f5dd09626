"""What every run shares: its options, its loop, its trace and its checkpoint."""
