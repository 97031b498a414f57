"""The fetch stage: copy new rows from every source into the store."""
