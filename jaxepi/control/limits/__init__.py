"""Each kind of limit, once: its residual, its projection and its words."""
