"""What every layer uses: input checks, seeded noise, small tensor algebra, atomic files and signals."""
