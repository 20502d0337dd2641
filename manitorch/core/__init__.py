"""What every layer uses: argument checks, limits, chunks, devices, products and progress bars."""
