"""What is compiled: each function solves one problem for one member."""
