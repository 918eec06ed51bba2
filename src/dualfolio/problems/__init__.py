"""What is asked: a portfolio problem or a control problem, and the settings to solve it with."""
