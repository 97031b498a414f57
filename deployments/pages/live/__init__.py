"""The live page, which shows every site's state and updates itself while it is open."""
