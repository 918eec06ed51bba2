"""What both engines use: the myopic start, networks and their inputs, and a policy as a plain function."""
