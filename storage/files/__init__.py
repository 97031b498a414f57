"""How the store writes, finds, locks and reads its files."""
