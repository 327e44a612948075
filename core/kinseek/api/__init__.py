"""Layer 9 holds the functions and classes that users call. `kinseek` exports them."""
