"""What every layer uses: signals, batches, devices, argument checks, limits and progress."""
