"""What a problem on dates may have."""
