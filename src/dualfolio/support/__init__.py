"""What every layer uses: seeded noise, small tensor algebra, atomic files and signals."""
