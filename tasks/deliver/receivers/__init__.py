"""The destinations of deliveries. Each one stores a file completely or not at all, if the server allows that."""
