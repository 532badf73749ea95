"""What can be asked of one member."""
