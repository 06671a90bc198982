"""The catalogue. The stores are the truth, and it can be rebuilt from them."""
