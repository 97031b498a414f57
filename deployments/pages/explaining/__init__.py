"""Why a forecast changed and why it missed: the figures, from the store, and their sentences."""
