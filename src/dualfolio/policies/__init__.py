"""What a policy is; the myopic portfolio that training starts from; networks and their inputs."""
