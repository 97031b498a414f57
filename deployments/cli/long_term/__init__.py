"""What `outlook`, `what-if`, `normalize` and `savings` share."""
