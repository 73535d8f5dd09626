"""What every layer uses: checks, types, statuses, files and interrupts."""
