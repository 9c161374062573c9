"""The parts of learned controllers: what they see, their networks, and how they act."""
