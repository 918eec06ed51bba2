"""What is done with a solved policy on dates: ask it, simulate it, and compare other strategies with it."""
