"""How the package has its functions compiled."""
