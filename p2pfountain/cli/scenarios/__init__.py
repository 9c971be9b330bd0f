"""What `simulate` and `cluster` share."""
