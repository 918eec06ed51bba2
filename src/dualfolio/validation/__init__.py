"""What a user gave, checked once at the boundary: numbers, labels and likely slips."""
