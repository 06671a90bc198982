"""The key that wraps each protection's own: made, handed to agents, rotated and destroyed."""
